-- A Wireshark dissector for the Dazibao protocol.
--
--   tshark -X lua_script:dazibao.lua -r capture.pcapng -Y dazibao -V
--
-- To install it, copy it to ~/.local/lib/wireshark/plugins/. It takes UDP port 1212, and on other
-- ports any datagram that is exactly one well-framed packet.

local PORT = 1212
local MAGIC, VERSION = 95, 1
local HEADER, MAX_DATAGRAM, MAX_DATA = 4, 1024, 192
local SUMMARY = 26 -- An id, a seqno and a hash.
local PAD1 = 0

local NAMES = {
    [0] = "Pad1",
    "PadN",
    "Neighbour Request",
    "Neighbour",
    "Network Hash",
    "Network State Request",
    "Node Hash",
    "Node State Request",
    "Node State",
    "Warning",
    -- The sync extension.
    [224] = "News",
    [225] = "Range Request",
    [226] = "Range Split",
    [227] = "Range List",
    [228] = "Entries Request",
    [229] = "Entries",
    [230] = "Alias",
    [231] = "Leave",
    [232] = "Ages",
}

local dazibao = Proto("dazibao", "Dazibao")

local fields = {
    magic = ProtoField.uint8("dazibao.magic", "Magic"),
    version = ProtoField.uint8("dazibao.version", "Version"),
    body_length = ProtoField.uint16("dazibao.body_length", "Body length"),
    tlv = ProtoField.none("dazibao.tlv", "TLV"),
    type = ProtoField.uint8("dazibao.type", "Type", base.DEC, NAMES),
    length = ProtoField.uint8("dazibao.length", "Length"),
    ipv4 = ProtoField.ipv4("dazibao.neighbour.ipv4", "Address"),
    ipv6 = ProtoField.ipv6("dazibao.neighbour.ipv6", "Address"),
    port = ProtoField.uint16("dazibao.neighbour.port", "Port"),
    network_hash = ProtoField.bytes("dazibao.network_hash", "Network hash"),
    id = ProtoField.bytes("dazibao.id", "Node id"),
    seqno = ProtoField.uint16("dazibao.seqno", "Seqno"),
    node_hash = ProtoField.bytes("dazibao.node_hash", "Node hash"),
    challenge = ProtoField.bool("dazibao.challenge", "Reachability challenge"),
    data = ProtoField.bytes("dazibao.data", "Data"),
    text = ProtoField.string("dazibao.text", "Text"),
    warning = ProtoField.string("dazibao.warning", "Message"),
    announcement = ProtoField.bool("dazibao.announcement", "Announces the sync extension"),
    tag = ProtoField.uint16("dazibao.tag", "Tag"),
    first = ProtoField.bytes("dazibao.range.first", "First id"),
    last = ProtoField.bytes("dazibao.range.last", "Last id"),
    count = ProtoField.uint16("dazibao.range.count", "Entries in the range"),
    salt = ProtoField.bytes("dazibao.salt", "Salt"),
    width = ProtoField.uint8("dazibao.range.width", "Bytes of each id"),
    bound = ProtoField.bytes("dazibao.range.bound", "Last id, before its ff bytes"),
    fingerprint = ProtoField.uint32("dazibao.fingerprint", "Fingerprint", base.HEX),
    check = ProtoField.uint16("dazibao.check", "Check", base.HEX),
    age = ProtoField.uint32("dazibao.age", "Age in seconds"),
    record = ProtoField.none("dazibao.record", "Record"),
    ignored = ProtoField.bytes("dazibao.ignored", "Ignored bytes"),
}
dazibao.fields = fields

local malformed = ProtoExpert.new(
    "dazibao.malformed", "Malformed packet", expert.group.MALFORMED, expert.severity.ERROR)
dazibao.experts = { malformed }

-- Each reader adds the fields of a TLV's body to `tree`, and returns how many bytes they take.

---@alias Reader fun(body: TvbRange, tree: TreeItem): integer

---@type Reader
local function read_neighbour(body, tree)
    if body(0, 12):bytes():raw() == string.rep("\0", 10) .. "\255\255" then
        tree:add(fields.ipv4, body(12, 4))
    else
        tree:add(fields.ipv6, body(0, 16))
    end
    tree:add(fields.port, body(16, 2))
    return 18
end

---@type Reader
local function read_network_hash(body, tree)
    tree:add(fields.network_hash, body(0, 16))
    return 16
end

---@type Reader
local function read_id(body, tree)
    tree:add(fields.id, body(0, 8))
    tree:append_text(", id " .. body(0, 8):bytes():tohex(true))
    return 8
end

---@type Reader
local function read_request(body, tree)
    read_id(body, tree)
    -- An announcement asks for an id that starts with 5f58 and reads the same backwards.
    local id = body(0, 8):bytes():raw()
    if id:sub(1, 2) == "\95\88" and id == id:reverse() then
        tree:add(fields.announcement, body(0, 8), true):set_generated()
        tree:append_text(", announces the sync extension")
    end
    return 8
end

---@type Reader
local function read_name(body, tree)
    read_id(body, tree)
    tree:add(fields.seqno, body(8, 2))
    tree:append_text(", seqno " .. body(8, 2):uint())
    return 10
end

---@type Reader
local function read_alias(body, tree)
    return read_id(body, tree) + read_neighbour(body(8), tree)
end

---@type Reader
local function read_summary(body, tree)
    read_name(body, tree)
    tree:add(fields.node_hash, body(10, 16))
    return SUMMARY
end

---@type Reader
local function read_node_hash(body, tree)
    read_summary(body, tree)
    -- A challenge stands for no entry: its seqno is 0 and its hash is its id twice.
    local id = body(0, 8):bytes():raw()
    if body(8, 18):bytes():raw() == "\0\0" .. id .. id then
        tree:add(fields.challenge, body(10, 16), true):set_generated()
        tree:append_text(", reachability challenge")
    end
    return SUMMARY
end

---@type Reader
local function read_node_state(body, tree)
    read_summary(body, tree)
    if body:len() > SUMMARY then
        tree:add(fields.data, body(SUMMARY))
        tree:add_packet_field(fields.text, body(SUMMARY), ENC_UTF_8)
    end
    if body:len() > SUMMARY + MAX_DATA then
        tree:add_proto_expert_info(malformed, "A Node State holds more than 192 bytes of data")
    end
    return body:len()
end

---@type Reader
local function read_warning(body, tree)
    tree:add_packet_field(fields.warning, body, ENC_UTF_8)
    return body:len()
end

---A reader of fields that follow each other, each given with its size.
---@param ... [ProtoField, integer]
---@return Reader
local function sequence(...)
    local layout = { ... }
    return function(body, tree)
        local at = 0
        for _, field in ipairs(layout) do
            tree:add(field[1], body(at, field[2]))
            at = at + field[2]
        end
        return at
    end
end

---@type Reader
local function read_item(body, tree)
    read_name(body, tree)
    tree:add(fields.check, body(10, 2))
    return 12
end

local TAG, FIRST, LAST = { fields.tag, 2 }, { fields.first, 8 }, { fields.last, 8 }

---A list that fills the rest of a TLV's body.
---@alias Records { name: string, size: integer, most: integer, read: Reader }

---@type table<string, Records>
local RECORDS = {
    names = { name = "Name", size = 10, most = 25, read = read_name },
    items = { name = "Entry", size = 12, most = 16, read = read_item },
}

---Adds the records from `at` on to `tree`, and returns where they end.
---@param body TvbRange
---@param at integer
---@param records Records
---@param tree TreeItem
---@return integer
local function read_records(body, at, records, tree)
    local list_end = math.min(body:len(), at + records.most * records.size)
    while at + records.size <= list_end do
        local record = body(at, records.size)
        at = at + records.read(record, tree:add(fields.record, record):set_text(records.name))
    end
    if at < list_end then
        tree:add_proto_expert_info(malformed, "A TLV is too short for its type")
    end
    return at
end

---A Range Split, whose parts carry only the first `width` bytes of their last id.
---@type Reader
local function read_split(body, tree)
    local at = sequence(TAG, { fields.count, 2 }, { fields.width, 1 })(body, tree)
    local width = body(4, 1):uint()
    if width > 8 then
        tree:add_proto_expert_info(malformed, "A bound has more than 8 bytes")
        return at
    end
    local read_part = sequence({ fields.bound, width }, { fields.fingerprint, 4 })
    return read_records(body, at, { name = "Part", size = width + 4, most = 16, read = read_part }, tree)
end

---Each age is twice the quarters of a second, plus one for a lower bound, in LEB128.
---@type Reader
local function read_ages(body, tree)
    local first, value = 0, 0
    for at = 0, body:len() - 1 do
        local byte = body(at, 1):uint()
        value = math.min(value + byte % 128 * 128 ^ (at - first), 0xffffffff)
        if byte >= 128 and at - first == 4 then
            tree:add_proto_expert_info(malformed, "An age has more than 5 bytes")
            return first
        elseif byte < 128 then
            local item = tree:add(fields.age, body(first, at + 1 - first), math.floor(value / 8))
            item:append_text(value % 2 == 1 and ", at least" or "")
            first, value = at + 1, 0
        end
    end
    if first < body:len() then
        tree:add_proto_expert_info(malformed, "A TLV is too short for its type")
    end
    return first
end

---@type table<integer, { shortest: integer, read: Reader, records: Records? }>
local BODIES = {
    [3] = { shortest = 18, read = read_neighbour },
    [4] = { shortest = 16, read = read_network_hash },
    [6] = { shortest = SUMMARY, read = read_node_hash },
    [7] = { shortest = 8, read = read_request },
    [8] = { shortest = SUMMARY, read = read_node_state },
    [9] = { shortest = 0, read = read_warning },
    [224] = { shortest = 0, read = sequence(), records = RECORDS.names },
    [225] = { shortest = 26, read = sequence(TAG, FIRST, LAST, { fields.salt, 8 }) },
    [226] = { shortest = 5, read = read_split },
    [227] = { shortest = 2, read = sequence(TAG), records = RECORDS.items },
    [228] = { shortest = 18, read = sequence(TAG, FIRST, LAST) },
    [229] = { shortest = 10, read = sequence(TAG, LAST) },
    [230] = { shortest = 26, read = read_alias },
    [231] = { shortest = 8, read = read_id },
    [232] = { shortest = 0, read = read_ages },
}

---The size of the TLV at `at`, which may be more than the body has left.
---@param tvb Tvb
---@param at integer
---@param body_end integer
---@return integer
local function tlv_size(tvb, at, body_end)
    if tvb(at, 1):uint() == PAD1 then
        return 1
    end
    return 2 + (at + 1 < body_end and tvb(at + 1, 1):uint() or 0)
end

---Adds one TLV to `tree`, and returns its name.
---@param tlv TvbRange what the packet holds of it
---@param size integer the size that it claims
---@param tree TreeItem
---@return string
local function read_tlv(tlv, size, tree)
    local kind = tlv(0, 1):uint()
    local name = NAMES[kind] or ("Unknown type " .. kind)
    local item = tree:add(fields.tlv, tlv):set_text(name)
    item:add(fields.type, tlv(0, 1))
    if tlv:len() > 1 then
        item:add(fields.length, tlv(1, 1))
    end
    local layout, length = BODIES[kind], size - 2
    if size > tlv:len() then
        item:add_proto_expert_info(malformed, "A TLV runs past the end of the body")
    elseif layout and length < layout.shortest then
        item:add_proto_expert_info(malformed, "A TLV is too short for its type")
    elseif length > 0 then
        local used = layout and layout.read(tlv(2), item) or 0
        if layout and layout.records then
            used = read_records(tlv(2), used, layout.records, item)
        end
        if used < length then
            item:add(fields.ignored, tlv(2 + used))
        end
    end
    return name
end

---Adds every TLV to `tree`, and returns a summary such as "Network Hash, 36 x Node Hash".
---@param tvb Tvb
---@param body_end integer
---@param tree TreeItem
---@return string
local function read_body(tvb, body_end, tree)
    local names, counts = {}, {}
    local at = HEADER
    while at < body_end do
        local size = tlv_size(tvb, at, body_end)
        local name = read_tlv(tvb(at, math.min(size, body_end - at)), size, tree)
        if not counts[name] then
            names[#names + 1] = name
        end
        counts[name] = (counts[name] or 0) + 1
        at = at + size
    end
    for index, name in ipairs(names) do
        names[index] = counts[name] > 1 and (counts[name] .. " x " .. name) or name
    end
    return #names > 0 and table.concat(names, ", ") or "Empty"
end

---What is wrong with the header, if anything.
---@param tvb Tvb
---@return string?
local function header_fault(tvb)
    if tvb:len() < HEADER then
        return "The datagram is shorter than the 4-byte header"
    elseif tvb(0, 1):uint() ~= MAGIC then
        return "The magic is not 95"
    elseif tvb(1, 1):uint() ~= VERSION then
        return "The version is not 1"
    elseif tvb:reported_len() > MAX_DATAGRAM then
        return "The datagram is longer than 1024 bytes"
    elseif HEADER + tvb(2, 2):uint() > tvb:reported_len() then
        return "The body runs past the end of the datagram"
    end
end

---@param tvb Tvb
---@param pinfo Pinfo
---@param root TreeItem
---@return integer
local function dissect(tvb, pinfo, root)
    pinfo.cols.protocol = "Dazibao"
    local tree = root:add(dazibao, tvb())
    if tvb:len() >= HEADER then
        tree:add(fields.magic, tvb(0, 1))
        tree:add(fields.version, tvb(1, 1))
        tree:add(fields.body_length, tvb(2, 2))
    end
    local fault = header_fault(tvb)
    local body_end = not fault and HEADER + tvb(2, 2):uint()
    if fault then
        tree:add_proto_expert_info(malformed, fault)
        pinfo.cols.info = fault
    elseif body_end > tvb:len() then
        pinfo.cols.info = "Cut short by the capture"
    else
        pinfo.cols.info = read_body(tvb, body_end, tree)
        if body_end < tvb:len() then
            tree:add(fields.ignored, tvb(body_end))
        end
    end
    return tvb:len()
end

---@param tvb Tvb
---@param pinfo Pinfo
---@param root TreeItem
---@return boolean
local function guess(tvb, pinfo, root)
    if header_fault(tvb) or HEADER + tvb(2, 2):uint() ~= tvb:reported_len() then
        return false
    end
    dissect(tvb, pinfo, root)
    return true
end

dazibao.dissector = dissect
DissectorTable.get("udp.port"):add(PORT, dazibao)
dazibao:register_heuristic("udp", guess)
