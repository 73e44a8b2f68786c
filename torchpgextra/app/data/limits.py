"""Sizes past which data is refused, because a mistake is far likelier than a real need."""

FEW_LEVELS = 10  # a column with no more values than this is never suspect
MAX_COLUMNS = 20_000  # in a table
MAX_LEVELS = 1_000  # of one text column, or classes of the target
MAX_TERMS = 50_000  # of a table, once its text columns have become indicators
MAX_SPARSE_TERMS = 2_000_000  # the largest index in a LIBSVM file
MAX_INFERENCE_TERMS = 3_000  # past this a fit goes on, but no matrix of terms × terms is shared
MAX_COVARIANCE_TERMS = 2_000  # the model is their square
