#!lua
-- Creates the sketch unless it exists. Gives the configuration that it has, and 1 if this call created it.
--include sketch
--include making
local config, creator = open('creator')
if config then return {config, creator == ARGV[3] and 1 or 0} end
make_sketch()
return {ARGV[1], 1}
