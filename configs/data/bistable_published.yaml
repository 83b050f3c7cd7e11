# The authors' run of the double well: x crosses 0 at row 3852 (download).
name: bistable_published
