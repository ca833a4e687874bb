from .parallel import map_chunks as map_chunks
