-- A page's records. `pages.py` reads the same ones.
local TICKET_SIZE = 32
local LIFETIME, NONE = -1, -2
local NO_STAMP = string.rep('0', 16)
local CLAIM_LIFETIME = 3000

-- members, stamp of the roster, stamp of the ledger; of the log: its first entry's position, its entries, its last
-- entry's stamp, its bytes, its load, the slot in which it began; then the ledger's oldest slot, the bytes of the slots that
-- the last fold wrote, the time of the last claim, and the slot whose cells are to be closed when it ends
local HEAD = '<I4c16c16dI4c16ddddddd'
-- Beside each entry: its stamp, the slot and time of its arrival, its load, the sketch's lead and its oldest slot then.
local RECEIVED = '<c16ddddd'
-- A slot in a ledger starts with its number and its stamp.
local LEDGER_SLOT, LEDGER_SLOT_SIZE, LEDGER_SLOTS_AT = '<dc16', 40, 9

-- Differs between any two pages, and any two histories of one, also across a delete or a failover. An entry's stamp
-- seeds its coins.
local function stamp(page, previous)
  return redis.sha1hex(ARGV[3] .. struct.pack('<dd', state.now, page.number) .. previous):sub(1, 16)
end

local function empty_page(number, first)
  return {
    number = number, members = 0, roster = NO_STAMP, ledger = NO_STAMP, first = first, entries = 0, last = NO_STAMP,
    log_bytes = 0, load = 0, log_slot = NONE, oldest_slot = NONE, rewritten = 0, claimed = NONE, open_slot = NONE,
  }
end

local function load_page(number)
  local p = {number = number, head = redis.call('HGET', META, 'page:' .. whole(number))}
  p.members, p.roster, p.ledger, p.first, p.entries, p.last, p.log_bytes, p.load, p.log_slot, p.oldest_slot,
    p.rewritten, p.claimed, p.open_slot = struct.unpack(HEAD, unsealed(p.head, 'the head of a page'))
  return p
end

local function save_page(p)
  local head = struct.pack(
    HEAD, p.members, p.roster, p.ledger, p.first, p.entries, p.last, p.log_bytes, p.load, p.log_slot, p.oldest_slot,
    p.rewritten, p.claimed, p.open_slot
  )
  redis.call('HSET', META, 'page:' .. whole(p.number), sealed(head))
end

local function field(kind, page, position)
  return string.format(position and '%s:%d:%d' or '%s:%d', kind, page.number, position)
end

-- A line for each member: its ticket, and then its labels.
local function load_roster(page)
  if page.members == 0 then return '' end
  return unsealed(redis.call('HGET', DATA, field('roster', page)), 'the roster of a page')
end

local function save_roster(page, roster)
  redis.call('HSET', DATA, field('roster', page), sealed(roster))
  page.roster = stamp(page, page.roster)
end

-- The ledger as it is stored, and the number and stamp of each of its slots: the lifetime, and then from the oldest.
local function load_ledger(page)
  if page.ledger == NO_STAMP then return false, {} end
  local ledger, slots = redis.call('HGET', DATA, field('ledger', page)), {}
  unsealed(ledger, 'the ledger of a page')
  for n = 1, struct.unpack('<I4', ledger) do
    local slot, slot_stamp = struct.unpack(LEDGER_SLOT, ledger, LEDGER_SLOTS_AT + (n - 1) * LEDGER_SLOT_SIZE)
    slots[n] = {number = slot, stamp = slot_stamp}
  end
  return ledger, slots
end

-- Gives nothing for an entry that has been folded, or was never there.
local function load_received(page, position)
  if position < page.first or position >= page.first + page.entries then return nil end
  local record = redis.call('HGET', DATA, field('received', page, position))
  return struct.unpack(RECEIVED, unsealed(record, 'the record of an entry'))
end

-- The two fields of each entry from `from` up to `to`.
local function entry_fields(page, from, to)
  local fields = {}
  for position = from, to - 1 do
    fields[#fields + 1] = field('received', page, position)
    fields[#fields + 1] = field('entry', page, position)
  end
  return fields
end

-- A ticket is hexadecimal text: the page's number, the series' serial number, and a digest of its labels. So one
-- that outlives its sketch, or a failover, cannot be taken for another series'.
local function make_ticket(page_number, serial, labels)
  return string.format('%06x%010x', page_number, serial) .. redis.sha1hex(labels):sub(1, 16)
end

local function serial_of(ticket)
  return tonumber(ticket:sub(7, 16), 16)
end

local function cell_field(ticket, slot)
  return string.format('%d:%d', serial_of(ticket), slot)
end

-- The load at which a log is worth folding. It grows with what a fold rewrites, and readers must then fetch again.
local function fold_load(page)
  return 262144 + 4096 * page.members + math.min(2 * page.rewritten, 2097152)
end

-- A claim only spares other replicas the same work for a while. `commit.lua` does not rely on it.
local function claim(page)
  if page.claimed ~= NONE and math.abs(clock - page.claimed) < CLAIM_LIFETIME then return false end
  page.claimed = clock
  return true
end
