# One cell of the simulated forest that fit-format-1.nc was fitted to.
crs: EPSG:26919
maps: {cell_m: 20, boundary: cell.geojson}
