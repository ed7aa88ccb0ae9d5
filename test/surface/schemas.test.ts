import { readFileSync } from 'node:fs'
import { describe, expect, test } from 'vitest'
import { CURRENT } from '../releases/build.js'
import { RELEASES } from '../releases/releases.js'
import { fixturePath } from './fixture-path.js'
import { changedMethods, lostMessages, type Messages, printSchemas, type Schemas } from './schemas.js'

test.for(RELEASES)('the messages and RPC methods of $version are all still declared', (release) => {
  const released = JSON.parse(readFileSync(fixturePath(release, 'schemas.json'), 'utf8')) as Schemas
  const present = JSON.parse(printSchemas(CURRENT)) as Schemas
  const lost = lostMessages(released.messages, present.messages)
  expect(lost, 'messages whose fields have changed in number, rule, type or order').toEqual([])
  expect(changedMethods(released, present), 'methods that have changed').toEqual([])
})

describe('the comparison of messages', () => {
  const span = ['1 required string', '2 required string']
  const released = { Span: span, Twin: span, List: ['1 repeated Span'] }

  test('allows new names, messages and optional fields', () => {
    const present = { Wider: [...span, '3 optional bool'], Same: span, Many: ['1 repeated Wider'], Other: [] }
    expect(lostMessages(released, present)).toEqual([])
  })

  test.for<[string, Messages]>([
    ['a new number', { Twin: ['1 required string', '3 required string'] }],
    ['swapped numbers', { Twin: ['2 required string', '1 required string'] }],
    ['a new type', { Twin: ['1 required string', '2 required bytes'] }],
    ['a new rule', { Twin: ['1 required string', '2 optional string'] }],
    ['a dropped field', { Twin: ['1 required string'] }],
    ['an added required field', { Twin: [...span, '3 required bool'] }],
    ['another nested message', { List: ['1 repeated Other'], Other: [] }],
  ])('refuses %s', ([, change]) => {
    expect(lostMessages(released, { ...released, ...change })).toEqual([Object.keys(change)[0]])
  })
})

describe('the comparison of methods', () => {
  const messages = { Logged: ['1 required string'], Sent: ['1 required string'], Renumbered: ['2 required string'] }
  const commit = { role: 'write', input: 'Logged', output: 'Logged' }
  const changesWith = (methods: Schemas['methods']) =>
    changedMethods({ messages, methods: { commit } }, { messages, methods })

  test('allows new methods, and another message with the same fields', () => {
    expect(changesWith({ commit: { ...commit, input: 'Sent' }, other: commit })).toEqual([])
  })

  test.for(['role', 'input', 'output'])('refuses another %s, though the released message is still declared', (part) => {
    expect(changesWith({ commit: { ...commit, [part]: 'Renumbered' } })).toEqual([`commit has another ${part}`])
  })

  test('refuses a dropped method', () => {
    expect(changesWith({})).toEqual(['commit is gone'])
  })
})
