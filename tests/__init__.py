from stream_agg.cli.main import use_one_blas_thread

use_one_blas_thread()
