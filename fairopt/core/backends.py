from fairopt.core.methods.backends import check_backend as check_backend, run_backend as run_backend
