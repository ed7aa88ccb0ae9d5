import protobuf from 'protobufjs/light.js'
import { invalid, messageOf } from '../base/errors.js'

/**
 * Protocol Buffers (proto2) messages, declared beside the code that uses them, with their TypeScript types inferred.
 * A field is required unless marked. To stay compatible, never reuse a number and add only optional or repeated fields.
 */
export interface Codec<T> {
  encode(value: T): Uint8Array
  /** Throws `INVALID_ARGUMENT` for malformed bytes. The result may share memory with them. */
  decode(bytes: Uint8Array): T
}

export type Infer<C> = C extends Codec<infer T> ? T : never

export interface FieldType<T> {
  readonly protoType: string
  /** Never set: it carries the type. */
  readonly sample?: T
}

export interface Message<T> extends Codec<T>, FieldType<T> {}

export const string: FieldType<string> = { protoType: 'string' }
export const bytes: FieldType<Uint8Array> = { protoType: 'bytes' }
export const bool: FieldType<boolean> = { protoType: 'bool' }
export const uint32: FieldType<number> = { protoType: 'uint32' }
/** Also for counters, which it holds exactly up to 2^53. */
export const double: FieldType<number> = { protoType: 'double' }

/** A string that is one of a few words. Only trusted peers' messages use it, so it is not checked. */
export function word<T extends string>(): FieldType<T> {
  return { protoType: 'string' }
}

type Field = readonly [number: number, type: FieldType<unknown>, rule?: 'optional' | 'repeated']
type Fields = Record<string, Field>
type ValueOf<F extends Field> = F[1] extends FieldType<infer T> ? (F[2] extends 'repeated' ? T[] : T) : never
type Flat<T> = { [K in keyof T]: T[K] } & {}

export type Shape<F extends Fields> = Flat<
  { -readonly [K in keyof F as F[K][2] extends 'optional' ? never : K]: ValueOf<F[K]> } & {
    -readonly [K in keyof F as F[K][2] extends 'optional' ? K : never]?: ValueOf<F[K]>
  }
>

const root = new protobuf.Root()

/** A new writer would grow its buffer again for every message. One that has thrown, or has grown large, is not kept. */
let writer: protobuf.Writer | undefined
const KEPT_WRITER_BYTES_MAX = 1024 * 1024

export function message<const F extends Fields>(name: string, fields: F): Message<Shape<F>> {
  const type = new protobuf.Type(name)
  for (const [field, [number, { protoType }, rule]] of Object.entries(fields)) {
    const options = rule === 'repeated' ? { packed: true } : undefined
    type.add(new protobuf.Field(field, number, protoType, rule ?? 'required', undefined, options))
  }
  root.add(type)
  // protobufjs lets an absent field read as its default, through the prototype. Ours must read as undefined.
  const prototype = type.ctor.prototype as Record<string, unknown>
  for (const [field, [, , rule]] of Object.entries(fields)) if (rule === 'optional') prototype[field] = undefined
  return {
    protoType: name,
    encode(value) {
      const used = writer ?? protobuf.Writer.create()
      writer = undefined
      const encoded = type.encode(value, used).finish()
      if (encoded.length <= KEPT_WRITER_BYTES_MAX) writer = used.reset()
      return encoded
    },
    decode(encoded) {
      try {
        return type.decode(encoded) as unknown as Shape<F>
      } catch (error) {
        throw invalid(`malformed ${name}: ${messageOf(error)}`)
      }
    },
  }
}

export type Union<C extends Record<string, readonly [number, Message<unknown>]>> = {
  [K in keyof C]: { type: K } & Infer<C[K][1]>
}[keyof C]

/** One of several messages, told apart by `type`. To nest one in another message, encode it into a bytes field. */
export function union<const C extends Record<string, readonly [number, Message<unknown>]>>(
  name: string,
  cases: C,
): Codec<Union<C>> {
  const fields = Object.entries(cases).map(([key, [number, type]]): [string, Field] => [
    key,
    [number, type, 'optional'],
  ])
  const wrapper = message(name, Object.fromEntries(fields)) as Codec<Record<string, unknown>>
  return {
    encode: (value) => wrapper.encode({ [value.type]: value }),
    decode(encoded) {
      const decoded = wrapper.decode(encoded)
      const [type] = Object.keys(decoded)
      if (type === undefined) throw invalid(`a ${name} of a kind this release lacks`)
      const value = decoded[type] as Union<C>
      value.type = type
      return value
    },
  }
}

export const Empty = message('Empty', {})

export const NO_BYTES: Uint8Array = Buffer.alloc(0)
