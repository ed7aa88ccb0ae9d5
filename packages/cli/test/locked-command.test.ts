import { expect, test } from 'vitest'
import { splitLockOperands } from '../src/arguments/locked-command.js'

/** As Commander does, drops the first `--`. */
function split(line: string) {
  const argv = line.split(' ')
  const operands = argv.filter((_, index) => index !== argv.indexOf('--'))
  return splitLockOperands(operands, ['lock', ...argv])
}

test('all that follows -- belongs to the command', () => {
  expect(split('k -- git --help -- x')).toEqual({ key: 'k', program: 'git', args: ['--help', '--', 'x'] })
  expect(split('-- -k -- ls')).toEqual({ key: '-k', program: 'ls', args: [] })
})

test.each([
  ['k', /no command/],
  ['k ls', /no -- before/],
  ['k --', /no command after/],
  ['-- ls', /no key/],
  ['k 5 -- ls', /"5" is there too/],
  ['k -- --ttl 5 ls', /options go before/],
])('lock %s is refused', (line, cause) => expect(() => split(line)).toThrow(cause))
