import { TTL_MS_MAX } from '@rangewave/protocol'
import { InvalidArgumentError, Option } from 'commander'

/** Reads a number of seconds, and gives whole milliseconds, as the library takes them. */
export function secondsAsMs(leastMs = 1): (text: string) => number {
  return (text) => {
    const seconds = /^(\d+\.?\d*|\.\d+)(e[+-]?\d+)?$/i.test(text) ? Number(text) : 0
    if (seconds === 0) throw new InvalidArgumentError('It must be a number of seconds above 0, such as 30 or 0.5.')
    const ms = Math.max(1, Math.round(seconds * 1000))
    if (ms < leastMs) throw new InvalidArgumentError(`It must be at least ${leastMs / 1000} seconds.`)
    if (ms > TTL_MS_MAX) throw new InvalidArgumentError('It must be at most 100 years, in seconds.')
    return ms
  }
}

/** `--ttl SECONDS`. Its parsed value is in milliseconds. */
export function ttlOption(description: string, leastMs?: number): Option {
  return new Option('--ttl <seconds>', description).argParser(secondsAsMs(leastMs))
}
