import { RangewaveError } from '@rangewave/protocol'
import { History, World } from '@rangewave/sim'

/** The history of clients that share one key of a correct store, whose requests and replies are slow or lost. */
export async function randomHistory({ seed, clients, callsEach, lossChance }) {
  const world = new World(seed)
  const { random } = world
  const history = new History(() => world.nowMs)
  let entry
  let versions = 0
  let values = 0

  const remote = (serve) => async () => {
    if (random() < lossChance) {
      if (random() < 0.6) world.after(200 * random() ** 4, serve)
      await world.sleep(10 * random())
      throw new RangewaveError('OUTCOME_UNKNOWN', 'lost')
    }
    await world.sleep(10 * random() ** 2)
    const reply = serve()
    await world.sleep(10 * random() ** 2)
    if (reply instanceof Error) throw reply
    return reply
  }
  const write = ({ ifVersion, ifAbsent }, value) =>
    remote(() => {
      const refused = (ifAbsent && entry) || (ifVersion !== undefined && ifVersion !== entry?.version)
      if (refused) return new RangewaveError('CONDITION_FAILED', 'refused')
      return (entry = value === undefined ? undefined : { value, version: (versions += 100) })
    })
  const client = async () => {
    let version
    for (let count = 0; count < callsEach; count++) {
      const condition = [{}, {}, { ifVersion: version }, { ifAbsent: true }][Math.floor(4 * random())]
      const value = `value ${values++}`
      const choice = random()
      let call
      if (choice < 0.25)
        call = history.get(
          'k',
          remote(() => entry),
        )
      else if (choice < 0.4)
        call = history.get(
          'k',
          remote(() => entry?.value),
        )
      else if (choice < 0.85) call = history.put('k', value, write(condition, value), condition)
      else call = history.del('k', write(condition, undefined), condition)
      version = (await call).version ?? version
    }
  }
  await world.run(() => Promise.all(Array.from({ length: clients }, client)))
  return history
}
