// Values that release 0.1.0 sends or stores, and that no schema shows. The names here may change, and the values stay.
import { fileURLToPath } from 'node:url'
import ts from 'typescript'
import { expect, test } from 'vitest'
import { contentsPrefix, KEYS, logPrefix, spaceName } from '../../packages/node/src/store/layout.js'
import * as commands from '../../packages/protocol/src/state-machine/commands.js'

test('the result codes keep their released values', () => {
  expect({ ...commands }).toMatchObject({
    DONE: 0,
    REFUSED: -1,
    MOVED: -2,
    CONDITION_FAILED: -3,
    SPANS_RANGES: -4,
    FORGOTTEN: -5,
    BLOCKED: -6,
  })
})

test('the stored keys keep their released values', () => {
  expect(KEYS).toMatchObject({
    privateKey: '!identity',
    settings: '!settings',
    adminState: '!orders',
    incarnation: '!incarnation',
    knownPeers: '!acquaintances',
    nextSpace: '!next-space',
    replicas: '!copy/',
    tombstones: '!tombstone/',
    garbage: '!garbage/',
  })
  expect([contentsPrefix('1z/'), logPrefix('1z/')]).toEqual(['1z/m', '1z/l'])
})

test('a new space sorts after every earlier one, whichever release named that', () => {
  const releasedName = (number: number) => `${number.toString(36)}/`
  for (const number of [2, 35, 36, 37, 71, 1295, 1296, 46_656]) {
    const earlier = Array.from({ length: number - 1 }, (_, at) => [releasedName(at + 1), spaceName(at + 1)]).flat()
    expect(earlier.filter((name) => name >= spaceName(number) || spaceName(number).startsWith(name))).toEqual([])
  }
})

test('the word fields keep their released values', () => {
  const file = fileURLToPath(new URL('released-words.ts', import.meta.url))
  const options = { strict: true, module: ts.ModuleKind.NodeNext, lib: ['lib.es5.d.ts'], types: [] }
  const program = ts.createProgram([file], options)
  const errors = program.getSemanticDiagnostics(program.getSourceFile(file))
  expect(errors.map(({ messageText }) => ts.flattenDiagnosticMessageText(messageText, '\n'))).toEqual([])
})
