local adding = require("adding")
local core = require("core")

local function add(jobs)
  local problem = adding.prepare(jobs)
  if problem then return {problem = problem} end
  local ok, answers = pcall(adding.addAll, jobs)
  if ok then return {answers = core.orNil(answers)} end
  return {failure = type(answers) == "table" and answers.err or answers}
end

local operations = {}

-- Takes the jobs of several callers, a list for each, and answers each by itself.
function operations.add(args)
  core.refuseWhenFull()
  local replies = {}
  for index, jobs in ipairs(args.lists) do replies[index] = add(jobs) end
  return replies
end

return operations
