// Compares stored and wire messages by structure alone, since neither a message's name nor a field's is in the bytes.
import { execFileSync } from 'node:child_process'
import { fileURLToPath } from 'node:url'
import type { Build } from '../releases/build.js'

/** Each message's fields in the order of their declaration, as `number rule type`. A type may name another message. */
export type Messages = Record<string, string[]>

export interface Schemas {
  messages: Messages
  /** By protocol and name. The input and the output name messages. */
  methods: Record<string, { role: string; input: string; output: string }>
}

export function printSchemas({ root }: Build): string {
  const script = fileURLToPath(new URL('print-schemas.js', import.meta.url))
  return execFileSync(process.execPath, [script, root], { encoding: 'utf8' })
}

/**
 * The released messages that are left when each is paired with a present one that keeps it. No present message stands
 * for two, so a change to one of several that look alike is noticed, though another of them may be the one named.
 */
export function lostMessages(released: Messages, present: Messages): string[] {
  const pairedWith = new Map<string, string>()
  /** Takes a free candidate, or one whose partner can move to another. */
  function pair(name: string, tried: Set<string>): boolean {
    for (const candidate of Object.keys(present)) {
      if (tried.has(candidate) || !keeps(released, name, present, candidate)) continue
      tried.add(candidate)
      const partner = pairedWith.get(candidate)
      if (partner !== undefined && !pair(partner, tried)) continue
      pairedWith.set(candidate, name)
      return true
    }
    return false
  }

  return Object.keys(released).filter((name) => !pair(name, new Set()))
}

/** What differs in each released method. Its input and output are compared with those of the same method alone. */
export function changedMethods(released: Schemas, present: Schemas): string[] {
  return Object.entries(released.methods).flatMap(([name, before]) => {
    const after = present.methods[name]
    if (!after) return [`${name} is gone`]
    const changed = (['input', 'output'] as const).filter(
      (part) => !keeps(released.messages, before[part], present.messages, after[part]),
    )
    return [...(after.role === before.role ? [] : ['role']), ...changed].map((part) => `${name} has another ${part}`)
  })
}

/**
 * The released fields must come in their released order, which is all that shows when two of one type swap numbers.
 * Fields may be added anywhere, unless they are required.
 */
function keeps(released: Messages, releasedType: string, present: Messages, presentType: string): boolean {
  const [before, after] = [released[releasedType]?.map(parse), present[presentType]?.map(parse)]
  if (!before || !after) return !before && !after && releasedType === presentType
  const binding = after.filter(({ number, rule }) => rule === 'required' || before.some((old) => old.number === number))
  return (
    binding.length === before.length &&
    before.every(({ number, rule, type }, index) => {
      const field = binding[index]!
      return field.number === number && field.rule === rule && keeps(released, type, present, field.type)
    })
  )
}

function parse(field: string): { number: string; rule: string; type: string } {
  const [number = '', rule = '', type = ''] = field.split(' ')
  return { number, rule, type }
}
