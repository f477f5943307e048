"""The script that reads a file with VTK, in a subprocess of `vtk_files.py`.

It prints a line of JSON that describes the grid and the arrays, and then the arrays' bytes. It
imports neither nchlib nor NumPy, so that it starts quickly.
"""

import json
import sys
from typing import Any

NO_LIBRARY, DAMAGED = 3, 4  # exit statuses
MASK = "vtkValidPointMask"  # 0 where ParaView's resampling found no value


def _read_xml(path: str, name: str) -> Any:
    from vtkmodules.vtkIOXML import vtkXMLImageDataReader

    reader = vtkXMLImageDataReader()
    reader.SetFileName(path)
    reader.UpdateInformation()
    for arrays in (reader.GetPointDataArraySelection(), reader.GetCellDataArraySelection()):
        arrays.DisableAllArrays()
        for wanted in filter(arrays.ArrayExists, (name, MASK)):
            arrays.EnableArray(wanted)
    reader.Update()
    return reader.GetOutput()


def _read_legacy(path: str, name: str) -> Any:
    from vtkmodules.vtkIOLegacy import vtkDataSetReader

    reader = vtkDataSetReader()
    reader.SetFileName(path)
    reader.ReadAllScalarsOn()
    reader.ReadAllFieldsOn()
    reader.ReadAllColorScalarsOn()
    reader.Update()
    return reader.GetOutput()


def _contents(data: Any) -> tuple[dict[str, Any], list[memoryview]]:
    """The header for a VTK data set, and the bytes of its coordinates and its scalar arrays."""
    extent = data.GetExtent()
    header = {"points": [extent[i + 1] - extent[i] + 1 for i in (0, 2, 4)], "first": extent[::2]}
    if data.IsA("vtkImageData"):
        turn = data.GetDirectionMatrix()
        header["direction"] = [turn.GetElement(i, j) for i in range(3) for j in range(3)]
        header |= {"origin": data.GetOrigin(), "spacing": data.GetSpacing()}
        coordinates = []
    elif data.IsA("vtkRectilinearGrid"):
        coordinates = [data.GetXCoordinates(), data.GetYCoordinates(), data.GetZCoordinates()]
    else:
        coordinates = [data.GetPoints().GetData()]
    header["coordinates"], header["arrays"] = list(map(_described, coordinates)), []
    views = [memoryview(array) for array in coordinates]
    for cells, group in enumerate((data.GetPointData(), data.GetCellData())):
        for array in map(group.GetArray, range(group.GetNumberOfArrays())):
            if array and array.GetNumberOfComponents() == 1 and not array.IsA("vtkBitArray"):
                header["arrays"].append(_described(array) | {"cells": bool(cells)})
                views.append(memoryview(array))
    return header, views


def _described(array: Any) -> dict[str, Any]:
    kind = memoryview(array).format.replace("c", "b")
    return {"name": array.GetName() or "", "type": kind, "size": array.GetNumberOfValues()}


def main(kind: str, path: str, name: str) -> int:
    """Print the file's contents, and return the exit status.

    `kind` is "xml" or "legacy". Of an XML file, only the array `name` and the mask are read.
    """
    try:
        from vtkmodules.vtkCommonCore import vtkOutputWindow, vtkStringOutputWindow

        vtkOutputWindow.SetInstance(complaints := vtkStringOutputWindow())
        data = (_read_xml if kind == "xml" else _read_legacy)(path, name)
    except ImportError:
        return NO_LIBRARY
    if complaints.GetOutput():  # VTK reports missing values only by a warning
        sys.stdout.buffer.write(complaints.GetOutput().encode(errors="replace"))
        return DAMAGED
    header, views = _contents(data)
    sys.stdout.buffer.write(json.dumps(header).encode() + b"\n")
    sys.stdout.buffer.writelines(views)
    return 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
