-- Reads batches and keys.
local batches = require("batches")
local core = require("core")
local keys = require("keys")
local sources = require("sources")
local call = core.call

local operations = {}

function operations.batch(args) return batches.read(args) end

function operations.openBatches(args)
  local found = {}
  for _, id in ipairs(batches.oldestOpenIds(args.source, args.limit)) do
    found[#found + 1] = batches.read({id = id, source = args.source})
  end
  return core.orNil(found)
end

function operations.busiestKeys(args)
  local source, found = sources.get(args.source), {}
  for index, name in ipairs(call("ZRANGEBYSCORE", source.rankingKey, "-inf", 0, "LIMIT", 0, args.limit)) do
    local key = keys.read(source, name)
    found[index] = {key = name, waiting = key.letIn + key.held, held = key.held, active = key.active}
  end
  return core.orNil(found)
end

return operations
