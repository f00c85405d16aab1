#!lua
-- Without flags it counts as a write, so a server that is full or read-only refuses it.
return 1
