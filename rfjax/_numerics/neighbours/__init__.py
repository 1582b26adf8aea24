"""Finding near points, ordering them, and solving on neighbours."""
