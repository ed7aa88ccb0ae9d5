import type { Bounds } from '@rangewave/client'
import { invalid } from '@rangewave/protocol'
import type { Command } from 'commander'

export interface KeyOptions {
  hex?: boolean
}

export interface BoundsOptions extends KeyOptions {
  prefix?: string
}

export function addKeyOptions(command: Command): Command {
  return command.option('--hex', 'keys in arguments are hex, for those that are not text')
}

/** Adds `[from] [to] --prefix`, which `boundsOf` reads. */
export function addBounds(command: Command): Command {
  return addKeyOptions(command)
    .argument('[from]', 'the first key, inclusive')
    .argument('[to]', 'the end, exclusive')
    .option('--prefix <prefix>', 'only keys that start with this')
}

export function keyOf(text: string, { hex }: KeyOptions): Buffer {
  if (hex && !/^([0-9a-f]{2})*$/i.test(text)) throw invalid('with --hex, write each byte of a key as two hex digits')
  return Buffer.from(text, hex ? 'hex' : 'utf8')
}

/** An empty argument is no bound, so that `range '' m` works. */
export function boundsOf(from: string | undefined, to: string | undefined, options: BoundsOptions): Bounds {
  const [gte, lt, prefix] = [from, to, options.prefix].map((text) => (text ? keyOf(text, options) : undefined))
  return { gte, lt, prefix }
}
