-- The parts of the sandbox that call back into Lua, which native functions never do.
local globals, coroutine, poll, is_killed = ...
local concat, error, loadstring, pcall, rawget, type, xpcall =
  table.concat, error, loadstring, pcall, rawget, type, xpcall

-- A command's error is a table, but scripts written before Redis 7 expect pcall to give a string.
local function with_text_error(ok, ...)
  if not ok and type((...)) == "table" and type(rawget(..., "err")) == "string" then
    return false, rawget(..., "err")
  end
  return ok, ...
end

function globals.pcall(...)
  return with_text_error(pcall(...))
end

-- The handler of an error that the hook raised would run with the hook off, and could loop for ever.
function globals.xpcall(body, handler)
  return xpcall(body, function(problem)
    if is_killed() then
      return problem
    end
    return handler(problem)
  end)
end

-- Each coroutine counts its instructions from zero, so many short ones would never be polled.
for _, name in ipairs({ "create", "wrap" }) do
  local start = coroutine[name]
  coroutine[name] = function(body)
    poll()
    return start(body)
  end
end

-- The source is read to its end first, so that no script runs while the parser does.
function globals.load(read, name)
  if type(read) ~= "function" then
    error("bad argument #1 to 'load' (function expected, got " .. type(read) .. ")", 2)
  end
  local pieces = {}
  while true do
    local ok, piece = pcall(read)
    if not ok then
      return nil, piece
    elseif piece == nil or piece == "" then
      return loadstring(concat(pieces), name or "=(load)")
    elseif type(piece) ~= "string" and type(piece) ~= "number" then
      return nil, "reader function must return a string"
    end
    pieces[#pieces + 1] = piece
  end
end
