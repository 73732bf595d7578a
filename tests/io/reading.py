"""Reading a file as the command does."""

from torch_trpca.io._array_files.contents import Request
from torch_trpca.io._array_files.packing import as_numpy
from torch_trpca.io._arrays import open_array, values_of
from torch_trpca.io._formats import identify
from torch_trpca.io._readers import frames_in


def opened(path, **request):
    return open_array(path, identify(path).open, Request(**request))


def values(path, **request):
    with opened(path, **request) as content:
        array = values_of(content)
        return as_numpy(array[(slice(None),) * len(array.shape)]).copy()


def pictures(path):
    with frames_in(path, Request()) as reader:
        return [picture for picture, _ in reader.pictures()]
