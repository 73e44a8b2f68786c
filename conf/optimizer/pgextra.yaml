# Classical PG-EXTRA with a fixed step, which you must choose.
name: pgextra
lr: ???
reduction: auto # or all_reduce
