import sys

from feederscope.cli import main

sys.exit(main())
