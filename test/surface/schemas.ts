// Compares stored and wire messages by structure alone, since neither a message's name nor a field's is in the bytes.
import { execFileSync } from 'node:child_process'
import { fileURLToPath } from 'node:url'
import type { Build } from '../releases/build.js'

/** Each message's fields in the order of their declaration, as `number rule type`. A type may name another message. */
export type Messages = Record<string, string[]>

export interface Schemas {
  messages: Messages
  methods: string[]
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
      if (tried.has(candidate) || !keeps(name, candidate)) continue
      tried.add(candidate)
      const partner = pairedWith.get(candidate)
      if (partner !== undefined && !pair(partner, tried)) continue
      pairedWith.set(candidate, name)
      return true
    }
    return false
  }

  /**
   * The released fields must come in their released order, which is all that shows when two of one type swap numbers.
   * Fields may be added anywhere, unless they are required.
   */
  function keeps(releasedType: string, presentType: string): boolean {
    const [before, after] = [released[releasedType]?.map(parse), present[presentType]?.map(parse)]
    if (!before || !after) return !before && !after && releasedType === presentType
    const binding = after.filter(
      ({ number, rule }) => rule === 'required' || before.some((old) => old.number === number),
    )
    return (
      binding.length === before.length &&
      before.every(({ number, rule, type }, index) => {
        const field = binding[index]!
        return field.number === number && field.rule === rule && keeps(type, field.type)
      })
    )
  }

  return Object.keys(released).filter((name) => !pair(name, new Set()))
}

function parse(field: string): { number: string; rule: string; type: string } {
  const [number = '', rule = '', type = ''] = field.split(' ')
  return { number, rule, type }
}
