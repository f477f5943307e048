from nchlib.initial import files


def read_field(path, grid, **options):
    return files.read_field(path, grid, **options).field


def doubts_of(path, grid, **options):
    return files.read_field(path, grid, **options).doubts
