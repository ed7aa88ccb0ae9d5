import fc from 'fast-check'
import protobuf from 'protobufjs/minimal.js'

const [VARINT, DOUBLE, BYTES] = [0, 1, 2]

interface Field {
  tag: number
  value: number | Uint8Array | Field[]
}

const ODD_NUMBERS = [0, 1, -1, 0.5, 255, 256, 2 ** 31, 2 ** 32 - 1, 2 ** 49, 2 ** 53, 1e300, Infinity, -Infinity, NaN]
const ODD_TEXTS = ['', '\0', '\xff', '\u0100', '\u0100\0', '\u4e00', '__proto__', 'z'.repeat(4097), 'z'.repeat(70_000)]

/** One change to a frame: to a byte of it, or to a field at any depth, which leaves it well-formed. */
export const damage = fc.record({
  kind: fc.constantFrom('value', 'value', 'value', 'poke', 'poke', 'shorten', 'drop', 'repeat', 'add', 'raw'),
  place: fc.noBias(fc.nat(9999)),
  offset: fc.noBias(fc.nat(9999)),
  byte: fc.nat(255),
  number: fc.constantFrom(...ODD_NUMBERS),
  bytes: fc.oneof(
    fc.constantFrom(...ODD_TEXTS).map((text): Uint8Array => Buffer.from(text)),
    fc.uint8Array(),
  ),
})

export type Damage = typeof damage extends fc.Arbitrary<infer T> ? T : never

export function damaged(frame: Uint8Array, { kind, place, offset, byte, number, bytes }: Damage): Uint8Array {
  const poke = (input: Uint8Array) => input.map((old, at) => (at === offset % input.length ? byte : old))
  const root = parse(frame)
  if (!root || kind === 'raw') return place % 2 ? poke(frame) : frame.subarray(0, offset % (frame.length + 1))
  const places = placesIn(root)
  const [siblings, field] = places[place % places.length]!
  const { value } = field
  if (kind === 'drop') siblings.splice(siblings.indexOf(field), 1)
  else if (kind === 'repeat') siblings.push(field)
  else if (kind === 'add')
    siblings.push({ tag: 8 * (1 + (offset % 9)) + (byte % 3), value: byte % 3 === BYTES ? bytes : number })
  else if (typeof value === 'number') field.value = number
  else if (kind === 'value' || Array.isArray(value)) field.value = bytes
  else field.value = kind === 'poke' ? poke(value) : value.subarray(0, offset % (value.length + 1))
  return write(root)
}

/** Reads Protocol Buffers with no schema, so that a request added later is covered too. */
function parse(bytes: Uint8Array): Field[] | undefined {
  const reader = protobuf.Reader.create(bytes)
  const fields: Field[] = []
  try {
    while (reader.pos < reader.len) {
      const tag = reader.uint32()
      if (tag < 8 || tag % 8 > BYTES) return undefined
      const value = tag % 8 === VARINT ? reader.uint32() : tag % 8 === DOUBLE ? reader.double() : reader.bytes()
      fields.push({ tag, value: typeof value === 'number' ? value : (parse(value) ?? value) })
    }
  } catch {
    return undefined
  }
  return fields.length > 0 && Buffer.compare(write(fields), bytes) === 0 ? fields : undefined
}

function write(fields: Field[]): Uint8Array {
  const writer = protobuf.Writer.create()
  for (const { tag, value } of fields) {
    writer.uint32(tag)
    if (typeof value !== 'number') writer.bytes(Array.isArray(value) ? write(value) : value)
    else writer[tag % 8 === VARINT ? 'uint32' : 'double'](value)
  }
  return writer.finish()
}

function placesIn(fields: Field[]): [siblings: Field[], field: Field][] {
  return fields.flatMap((field) => [
    [fields, field] as [Field[], Field],
    ...(Array.isArray(field.value) ? placesIn(field.value) : []),
  ])
}
