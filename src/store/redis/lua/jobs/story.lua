-- Adds to a job's story, which src/store/story.ts describes. It is kept in the job's own hash: `mrStory` has one JSON
-- entry a line, `mrOmitted` counts the entries that were dropped, `mrLog` is the running attempt's log, and BullMQ's
-- `pb` is the latest attempt's host.
-- An `ending` or `action` is `{json, bounds}`, where `json` is an object with the fields that the caller knows.
local core = require("core")
local call = core.call

local story = {}

-- Rewriting a story costs about one unit of work for this many bytes.
local BYTES_A_UNIT = 4000

-- Completes the entry with `fields`, each of which ends in a comma. It trims as `trimStory` in story.ts does.
local function append(jobKey, storyText, fields, known)
  local entries, bytes, from = {}, 0, 1
  local text = (storyText and storyText .. "\n" or "") .. "{" .. fields .. string.sub(known.json, 2) .. "\n"
  while from <= #text do
    local lineEnd = string.find(text, "\n", from, true)
    entries[#entries + 1], bytes, from = string.sub(text, from, lineEnd - 1), bytes + lineEnd - from, lineEnd + 1
  end
  local before = #entries
  while #entries > 1 and (#entries > known.bounds.entries or bytes > known.bounds.bytes) do
    bytes = bytes - #table.remove(entries, #entries > 2 and 2 or 1)
  end
  call("HSET", jobKey, "mrStory", table.concat(entries, "\n"))
  if #entries < before then call("HINCRBY", jobKey, "mrOmitted", before - #entries) end
  core.work = core.work + math.floor(#text / BYTES_A_UNIT)
end

-- `uncounted` is 1 while BullMQ has yet to count the attempt in `atm`, and 0 once it has.
function story.addAttempt(jobKey, ending, finishedAt, uncounted)
  local exists, storyText, reported, host, tries, startedAt =
    unpack(call("HMGET", jobKey, "timestamp", "mrStory", "mrLog", "pb", "atm", "processedOn"))
  -- A job with `removeOnComplete` has gone by now.
  if not exists then return end
  local logs = ending.logsJson or reported
  local fields = string.format('"attempt":%d,"startedAtMs":%d,"finishedAtMs":%d,',
    (tonumber(tries) or 0) + uncounted, tonumber(startedAt) or core.now, tonumber(finishedAt) or core.now)
  if host then fields = fields .. '"host":' .. cjson.encode(host) .. "," end
  if logs then fields = fields .. '"logs":' .. logs .. "," end
  append(jobKey, storyText, fields, ending)
  if reported then call("HDEL", jobKey, "mrLog") end
  -- The next attempt may be claimed by a worker that gives no name.
  if host and uncounted == 1 then call("HDEL", jobKey, "pb") end
end

function story.addAction(jobKey, action)
  if action then append(jobKey, call("HGET", jobKey, "mrStory"), '"atMs":' .. core.nowText .. ",", action) end
end

return story
