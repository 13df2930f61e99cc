SCALAPACK_CROSSOVER=4000
SpreadCorners=None
def find_ranks(client, required): return None
