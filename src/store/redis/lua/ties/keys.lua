-- The waiting jobs of each key, by the rules of src/store/admission.ts. A key has two sorted sets of jobs by place,
-- those that are let in and those that are held, a set of its active jobs, and a sorted set of its recent claims. Redis
-- drops each when it is empty or has expired. A key that a script changes is rebalanced once, before the script ends.
local core = require("core")
local events = require("events")
local limits = require("limits")
local parking = require("parking")
local sources = require("sources")
local suspects = require("suspects")
local ties = require("ties")
local turns = require("turns")
local call, now = core.call, core.now

local keys = {}

-- How many more jobs this script may let in or hold again, which bounds how long it blocks Redis. It is raised for each
-- job that joins or leaves a key, so only a change of limits or a large rate window can use it up.
local movesLeft = 2000
-- How many more keys a claim may find in the ring with no room, as it does just after the limits were lowered.
local skipsLeft = 500

local LET_IN_PREFIX, HELD_PREFIX, ACTIVE_PREFIX = core.root .. "let-in/", core.root .. "held/", core.root .. "active/"

local loaded, changed, signalled = {}, {}, {}

function keys.read(source, name)
  local suffix = source.name .. "/" .. name
  local key = loaded[suffix]
  if key then return key end
  local letInKey, heldKey, activeKey = LET_IN_PREFIX .. suffix, HELD_PREFIX .. suffix, ACTIVE_PREFIX .. suffix
  local letIn, held, active = call("ZCARD", letInKey), call("ZCARD", heldKey), call("SCARD", activeKey)
  key = {
    source = source, name = name, letInKey = letInKey, heldKey = heldKey, activeKey = activeKey,
    letIn = letIn, held = held, active = active, rankedJobs = letIn + held + active,
    isChanged = false, isRevisited = false, hasNewClaims = false,
    -- Whether its place in the ring may be wrong, and whether a job that is held may belong before one that is let in.
    mayBeOutOfTurn = false, mayBeOutOfOrder = false,
    -- The ready times of the jobs that have joined it as held, by id. The table is made when the first one joins.
    readyAts = false,
  }
  loaded[suffix] = key
  return key
end

-- As `keys.read`, for a key that is about to change. It is rebalanced before the script ends.
function keys.change(source, name)
  local key = keys.read(source, name)
  if #changed == 0 then core.atEnd(keys.rebalance) end
  if not key.isChanged then key.isChanged, changed[#changed + 1] = true, key end
  return key
end

local function limitsOf(key) return sources.optionsOf(key.source.keyLimitsJson or "{}") end

local function claimsKeyOf(key) return sources.ownKey(key.source, "claims", key.name) end

local function rateOf(key)
  local rate = limitsOf(key).rate
  return rate and {key = claimsKeyOf(key), max = rate.max, windowMs = rate.windowMs}
end

local function activeRoomOf(key) return math.max((limitsOf(key).maxActive or math.huge) - key.active, 0) end

local function roomOf(key)
  local room = activeRoomOf(key)
  local rate = room > 0 and rateOf(key)
  return rate and math.min(room, limits.rateRoom(rate)) or room
end

local function addLetIn(key, id, place)
  key.letIn = key.letIn + call("ZADD", key.letInKey, place, id)
  -- This is BullMQ's event for a job that can be claimed, and watchers wake on it.
  call("XADD", key.source.events, "MAXLEN", "~", key.source.maxEvents, "*", "event", "waiting", "jobId", id)
end

local function addHeld(key, id, place) key.held = key.held + call("ZADD", key.heldKey, place, id) end

local function removeActive(key, id)
  local count = key.active > 0 and call("SREM", key.activeKey, id) or 0
  key.active, movesLeft = key.active - count, movesLeft + count
  return count > 0
end

-- Puts a job that is in none of BullMQ's lists in its key's line. `job` is `{id, priority, readyAt, place}`, and one
-- with no `place` joins the back.
function keys.join(source, name, job)
  ties.markSource(source)
  local key, id, place = keys.change(source, name), job.id, job.place
  if not place or turns.priorityOf(place) ~= job.priority then place = turns.backOf(source, job.priority) end
  removeActive(key, id)
  if key.held == 0 and key.letIn < roomOf(key) then
    call("ZADD", source.parked, core.text(parking.LET_IN + job.readyAt), id)
    key.mayBeOutOfTurn = true
    return addLetIn(key, id, place)
  end
  call("ZADD", source.parked, core.text(parking.HELD + now), id)
  addHeld(key, id, place)
  -- The job joins as held. If rebalancing lets it in before this script ends, it keeps this ready time.
  key.readyAts = key.readyAts or {}
  key.readyAts[id], key.mayBeOutOfOrder, movesLeft = job.readyAt, true, movesLeft + 2
end

-- Puts a job in its key's line, where its hash says. Gives false, and does nothing, if it has no key.
function keys.joinAsStored(source, id, keepsPlace)
  local tiesJson, priority, readyAt, place =
    unpack(call("HMGET", source.base .. id, "mrTies", "priority", "mrReadyAt", "mrPlace"))
  local key = tiesJson and ties.decode(tiesJson).key
  if not key then return false end
  local job = {id = id, priority = tonumber(priority) or 0, readyAt = math.min(tonumber(readyAt) or now, now)}
  job.place = keepsPlace and place
  keys.join(source, key, job)
  return true
end

-- Ends the lease of a job that has a key, and has it wait again. BullMQ's scripts would put it in their own line.
function keys.giveBack(source, id, keepsPlace)
  call("DEL", source.base .. id .. ":lock")
  call("SREM", source.stalled, id)
  call("LREM", source.active, -1, id)
  keys.joinAsStored(source, id, keepsPlace)
end

-- Takes a job that is no longer waiting or active out of its key.
function keys.leave(source, name, id)
  local key = keys.change(source, name)
  if removeActive(key, id) then return end
  key.letIn, key.held = key.letIn - call("ZREM", key.letInKey, id), key.held - call("ZREM", key.heldKey, id)
  movesLeft, key.mayBeOutOfTurn = movesLeft + 1, true
end

-- Sets whether a job counts against its key's cap, where another program may have started or ended its attempt.
function keys.setActive(source, name, id, isActive)
  if (call("SISMEMBER", sources.ownKey(source, "active", name), id) == 1) == isActive then return end
  keys.leave(source, name, id)
  local key = keys.change(source, name)
  if isActive then key.active = key.active + call("SADD", key.activeKey, id) end
end

function keys.refundClaim(source, name, token) call("ZREM", claimsKeyOf(keys.change(source, name)), token) end

-- Gives the job that the keys would give next, as `{key, id, place, nextPlace, turn}`, or nil.
function keys.next(source)
  while skipsLeft > 0 do
    local name, turn = turns.first(source)
    if not name then return end
    local key = keys.read(source, name)
    local front = roomOf(key) > 0 and call("ZRANGE", key.letInKey, "0", "1", "WITHSCORES") or {}
    if front[1] then return {key = key, id = front[1], place = front[2], nextPlace = front[4], turn = turn} end
    skipsLeft = skipsLeft - 1
    keys.change(source, name).mayBeOutOfTurn = true
    turns.leave(source, name)
  end
end

-- Counts the claim of a job that `keys.next` gave.
function keys.start(source, job, token)
  local key = keys.change(source, job.key.name)
  key.letIn = key.letIn - call("ZREM", key.letInKey, job.id)
  key.active = key.active + call("SADD", key.activeKey, job.id)
  if limitsOf(key).rate then
    call("ZADD", claimsKeyOf(key), core.nowText, token)
    key.hasNewClaims = true
  end
  if not job.nextPlace then return turns.leave(source, key.name) end
  turns.sendBack(source, key.name, turns.priorityOf(job.nextPlace))
end

-- Gives false for a job that another program has taken away, which must not be brought back.
local function repark(source, id, score)
  movesLeft, core.work = movesLeft - 1, core.work + 1
  if call("ZADD", source.parked, "XX", "CH", core.text(score), id) == 1 then return true end
  suspects.add(source, id)
  return false
end

local function letFirstIn(key)
  local id, place = unpack(call("ZPOPMIN", key.heldKey))
  local readyAt = key.readyAts and key.readyAts[id]
  key.held = key.held - 1
  if not repark(key.source, id, parking.LET_IN + (readyAt or now)) then return end
  if not readyAt then call("HSET", key.source.base .. id, "mrReadyAt", core.nowText) end
  -- Behind others that are let in, it changes nothing about the key's turn.
  if key.letIn == 0 then key.mayBeOutOfTurn = true end
  addLetIn(key, id, place)
end

local function holdLast(key)
  local id, place = unpack(call("ZPOPMAX", key.letInKey))
  key.letIn, key.mayBeOutOfTurn = key.letIn - 1, true
  if repark(key.source, id, parking.HELD + now) then addHeld(key, id, place) end
end

local function placeAt(lineKey, rank) return tonumber(call("ZRANGE", lineKey, rank, rank, "WITHSCORES")[2]) end

-- Gives the move that brings the key closer to having its first `room` jobs let in, or nil if it is there.
local function nextMove(key, room)
  if key.letIn > room then return holdLast end
  if key.held == 0 then return end
  if key.letIn < room then return letFirstIn end
  if key.letIn == 0 or not key.mayBeOutOfOrder then return end
  -- A more urgent job is let in, and the next move then holds the one that it displaces.
  if placeAt(key.heldKey, "0") < placeAt(key.letInKey, "-1") then return letFirstIn end
end

-- Notes when the key must be rebalanced although nothing changes it: now if it is unfinished, or when its window opens.
local function planRevisit(key, isUnfinished)
  local source, rate = key.source, rateOf(key)
  local revisitsKey, at = source.revisitsKey, 0
  if isUnfinished then
    at = now
  elseif key.held > 0 and activeRoomOf(key) > key.letIn then
    at = limits.startAllowedAt(rate, key.letIn + 1)
  end
  if at >= now then
    -- If this is now the earliest revisit, the hosts are told, or an idle one would not claim again at that time.
    local isNews = call("ZADD", revisitsKey, "CH", at, key.name) == 1 and not isUnfinished and not signalled[source]
    if isNews and call("ZRANK", revisitsKey, key.name) == 0 then
      signalled[source] = true
      events.signal("jobs", source.name)
    end
  elseif rate or key.isRevisited then
    call("ZREM", revisitsKey, key.name)
  end
end

local function placeInRing(key, room)
  if key.letIn == 0 or room == 0 then return turns.leave(key.source, key.name) end
  turns.enter(key.source, key.name, turns.priorityOf(placeAt(key.letInKey, "0")))
end

local function rebalance(key)
  local source, room = key.source, roomOf(key)
  -- An earlier script may have left the key unfinished. Its revisit sees to that, but under a rate limit any script may
  -- put the revisit off, and so each must check.
  if key.isRevisited or limitsOf(key).rate then key.mayBeOutOfOrder = true end
  local move = nextMove(key, room)
  -- Each key makes one move even when none are left, so that a large key cannot keep the others out of the ring.
  while move do
    move(key)
    move = nextMove(key, room)
    if movesLeft <= 0 then break end
  end
  planRevisit(key, move ~= nil)
  -- With neither flag, the key's place in the ring is still right, since `keys.start` moves it when a job starts.
  if key.mayBeOutOfTurn or key.mayBeOutOfOrder then placeInRing(key, room) end
  if key.hasNewClaims then
    local windowMs = limitsOf(key).rate.windowMs
    call("ZREMRANGEBYSCORE", claimsKeyOf(key), 0, core.text(now - windowMs))
    call("PEXPIRE", claimsKeyOf(key), core.text(windowMs))
  end
  -- All keys with a waiting or active job are in one sorted set, the busiest first.
  local jobs, rankingKey = key.letIn + key.held + key.active, source.rankingKey
  if jobs ~= key.rankedJobs then
    if jobs > 0 then call("ZADD", rankingKey, core.text(-jobs), key.name) else call("ZREM", rankingKey, key.name) end
  end
  key.rankedJobs, key.isChanged, key.hasNewClaims = jobs, false, false
  key.mayBeOutOfTurn, key.mayBeOutOfOrder = false, move ~= nil
end

function keys.rebalance()
  for _, key in ipairs(changed) do rebalance(key) end
  changed = {}
end

return keys
