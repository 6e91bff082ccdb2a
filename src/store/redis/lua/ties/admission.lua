-- What the start and the end of a tied job's life do to its key, its sequence and its batch. src/store/admission.ts has
-- the rules. A blocked job is parked, and its `mrReadyAt` is its own time.
local batches = require("batches")
local core = require("core")
local events = require("events")
local keys = require("keys")
local line = require("line")
local parking = require("parking")
local sequences = require("sequences")
local suspects = require("suspects")
local ties = require("ties")
local call, now = core.call, core.now

local admission = {}

function admission.enter(source, id, tiesJson)
  local sequence = ties.decode(tiesJson).sequence
  ties.record(source, id, tiesJson)
  if sequence then sequences.join(source, sequence, id) end
end

-- For a job that had ended, and has been retried by hand. An open batch takes back what it counted.
function admission.reenter(source, id, tiesJson)
  admission.enter(source, id, tiesJson)
  local batch = ties.decode(tiesJson).batch
  if not batch or batch.isEnd then return end
  batches.count(batch, call("HDEL", source.base .. id, "mrCountedFailed") == 1 and "failed" or "completed", -1)
end

function admission.isBlocked(source, id, tied)
  if tied.sequence then return sequences.first(source, tied.sequence) ~= id end
  return tied.batch ~= nil and tied.batch.isEnd == true and batches.isOpen(tied.batch)
end

local function unblock(source, id)
  if parking.reasonOf(source, id) ~= "blocked" then return suspects.add(source, id) end
  call("ZREM", source.parked, id)
  line.schedule(source, id, math.max(tonumber(call("HGET", source.base .. id, "mrReadyAt")) or now, now))
end

-- The onEnd job gets the counts even if it was cancelled, because it may yet be retried.
local function countInBatch(batch, state, change)
  local ended = batches.count(batch, state, change)
  if not (ended and ended.endSource) then return end
  local source = events.open(ended.endSource)
  if call("HEXISTS", source.base .. ended.endId, "mrTies") == 0 then return suspects.add(source, ended.endId) end
  local counts = {id = batch.id, total = ended.total, completed = ended.completed, failed = ended.failed}
  call("HSET", source.base .. ended.endId, "mrCounts", cjson.encode(counts))
  unblock(source, ended.endId)
end

-- Call it once all the batch's jobs are stored. An empty batch ends here.
function admission.openBatch(batch, facts)
  batches.create(batch, facts)
  countInBatch(batch, "completed", 0)
end

-- `how` is "completed", "failed" or "removed". A second call for the same end changes nothing.
function admission.leave(source, id, tiesJson, how)
  local tied = ties.decode(tiesJson)
  if tied.key then keys.leave(source, tied.key, id) end
  if not ties.forget(source, id) then return end
  local nextId = tied.sequence and sequences.leave(source, tied.sequence, id)
  if nextId then unblock(source, nextId) end
  if not tied.batch or tied.batch.isEnd then return end
  if how == "failed" then call("HSET", source.base .. id, "mrCountedFailed", 1) end
  countInBatch(tied.batch, how == "completed" and "completed" or "failed", 1)
end

return admission
