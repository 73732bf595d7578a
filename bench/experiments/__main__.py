import sys

from bench.experiments.runner import main

sys.exit(main())
