-- A wrk script that prints the counts as JSON. With a body after `--`, it checks every response against that body.
local threads = {}

function setup(thread)
  table.insert(threads, thread)
end

function init(args)
  expected_body = args[1]
  mismatch_count = 0
  if not expected_body then return end
  -- wrk passes responses to Lua only if this function exists.
  function response(status, headers, body)
    if status ~= 200 or body ~= expected_body then mismatch_count = mismatch_count + 1 end
  end
end

function done(summary)
  local errors = summary.errors
  local failure_count = errors.connect + errors.read + errors.write + errors.status + errors.timeout
  for _, thread in ipairs(threads) do failure_count = failure_count + thread:get("mismatch_count") end
  print(string.format('{"requestCount":%d,"microseconds":%d,"failureCount":%d}', summary.requests, summary.duration, failure_count))
end
