import { beforeAll, expect, test } from 'vitest'
import { refused, send, startServing } from './serving.js'

const TAKEN = '{"mail":"ada@example.org"}'
const VIOLATION = {
  status: 409,
  json: { error: { code: 'CONDITION_FAILED', message: expect.stringMatching(/unique index mail .*user\/ada/) } },
}

let peers: Awaited<ReturnType<typeof startServing>>[]

// Of two peers, at least one hears of each refusal over the wire.
beforeAll(async () => {
  const first = await startServing({ replicas: 1 })
  await send(first, 'PUT /v1/keys/user/ada', { body: TAKEN })
  await send(first, 'PUT /v1/keys/user/bob', { body: '{}' })
  await send(first, 'PUT /v1/indexes/mail', { body: '{"prefix":"user/","fields":["mail"],"unique":true}' })
  peers = [first, await startServing({ join: first.address })]
})

test.each([
  ['user/new', {}],
  ['user/new', { 'If-None-Match': '*' }],
  ['user/bob', { 'If-Match': '*' }],
])('a put of %s with the headers %j is 409, and says why', async (key, headers) => {
  for (const peer of peers) {
    expect(await send(peer, `PUT /v1/keys/${key}`, { body: TAKEN, headers })).toMatchObject(VIOLATION)
    expect((await send(peer, `GET /v1/keys/${key}`)).text).not.toBe(TAKEN)
  }
})

test('a precondition that fails is still 412', async () => {
  const answer = await send(peers[0]!, 'PUT /v1/keys/user/bob', { body: TAKEN, headers: { 'If-None-Match': '*' } })
  expect(answer).toMatchObject(refused(412, 'CONDITION_FAILED'))
})

test('a batch is 409, says why, and changes nothing', async () => {
  const body = JSON.stringify([
    { type: 'put', key: 'a', value: '' },
    { type: 'put', key: 'user/new', value: TAKEN, ifAbsent: true },
  ])
  for (const peer of peers) {
    expect(await send(peer, 'POST /v1/batch', { body })).toMatchObject(VIOLATION)
    expect((await send(peer, 'GET /v1/keys/a')).status).toBe(404)
  }
})
