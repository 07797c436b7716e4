# One cell of the made-up forest that fit-format-2.nc was fitted to.
crs: EPSG:26919
rasters:
  height: {path: height.asc, crs: 'EPSG:26919'}
maps: {cell_m: 20, boundary: cell.geojson, year: 2010}
change: {from: 2000, to: 2010}
