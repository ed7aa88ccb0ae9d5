import type { Random } from './ports.js'

/** 64 random bits as hex. */
export function randomId(random: Random): string {
  const half = (): string => (Math.floor(random() * 2 ** 32) >>> 0).toString(16).padStart(8, '0')
  return half() + half()
}

export function pick<T>(random: Random, items: readonly T[]): T | undefined {
  return items[Math.floor(random() * items.length)]
}

export function shuffled<T>(random: Random, items: Iterable<T>): T[] {
  return [...items]
    .map((item) => ({ item, rank: random() }))
    .sort((a, b) => a.rank - b.rank)
    .map(({ item }) => item)
}

/** Between half and one and a half times `delayMs`, so that peers do not act in step. */
export function jittered(random: Random, delayMs: number): number {
  return delayMs * (0.5 + random())
}

/** Exponential, capped and jittered. */
export function backoffMs(random: Random, failures: number, firstMs: number, capMs: number): number {
  return jittered(random, Math.min(capMs, firstMs * 2 ** failures))
}

/** FNV-1a with a final mix: 32 well-spread bits. Stored samples depend on it, so it must never change. */
export function hashText(text: string): number {
  let hash = 0x811c9dc5
  for (let index = 0; index < text.length; index++) hash = Math.imul(hash ^ text.charCodeAt(index), 0x01000193)
  hash = Math.imul(hash ^ (hash >>> 16), 0x85ebca6b)
  hash = Math.imul(hash ^ (hash >>> 13), 0xc2b2ae35)
  return (hash ^ (hash >>> 16)) >>> 0
}
