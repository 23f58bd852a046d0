"""One worker's data in bounded memory: what does not fit goes to the executor's local disk.

Start with `store`, on which all else builds. Nothing here knows Spark.
"""
