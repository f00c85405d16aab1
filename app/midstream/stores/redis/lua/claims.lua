-- A fold starts with a claim on the series, made in the step that reads what is to be folded. Only the latest
-- claim can commit. It goes with the series, and a failover that loses a claimed entry loses the later claim too.
local CLAIM_LIFETIME = 3000
local MOST_AGED = 64

local function is_claimed(series)
  return series.claim ~= NO_TOKEN and math.abs(clock - series.claimed) < CLAIM_LIFETIME
end

-- Claims and saves the series, and gives the job: its labels, the claim, the horizon and the cells' contents.
local function claim(series, cells, horizon)
  series.claim, series.claimed = token(series.labels .. series.claim), clock
  local job = {series.labels, series.claim, horizon}
  for _, cell in ipairs(cells) do job[#job + 1] = contents(series, cell) end
  save_series(series)
  return job
end

-- The cells that have aged, or that take no more writes and still have a tail.
local function finished_cells(series)
  local due, aged = {}, 0
  for _, cell in ipairs(all_cells(series)) do
    if cell.slot ~= LIFETIME and cell.slot < state.slot and aged < MOST_AGED then
      if cell.slot < state.horizon then aged = aged + 1 end
      if cell.slot < state.horizon or cell.entries > 0 then due[#due + 1] = cell end
    end
  end
  if aged > 0 and not writes_lifetime then due[#due + 1] = series.lifetime end
  return due
end
