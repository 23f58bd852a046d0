"""`python -m spark_bis`."""

import sys

from spark_bis.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
