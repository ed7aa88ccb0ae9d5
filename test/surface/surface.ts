import type { Build } from '../releases/build.js'
import { Cluster } from '../releases/cluster.js'
import { freeAddress } from '../releases/ports.js'
import { listCommands } from './commands.js'
import { listHttp } from './http.js'
import { listMetrics } from './metrics.js'
import { listOutputs } from './outputs.js'
import { listTypes } from './types.js'

export const KINDS = ['types', 'commands', 'outputs', 'http', 'metrics'] as const

/** Sorted facts of each kind. Something that is added to a build only adds facts. */
export type Surface = Record<(typeof KINDS)[number], string[]>

/** Looks at a build from the outside, as its users do. */
export async function observeSurface(build: Build): Promise<Surface> {
  const surface = { types: listTypes(build), commands: await listCommands(build), ...(await observeCluster(build)) }
  for (const kind of KINDS) surface[kind] = [...new Set(surface[kind])].sort()
  return surface
}

async function observeCluster(build: Build): Promise<Pick<Surface, 'outputs' | 'http' | 'metrics'>> {
  const cluster = await Cluster.create(build)
  try {
    const address = await freeAddress()
    await cluster.add(build, { args: ['--http', address, '--replicas', '1', '--policy', 'off'] })
    const { token } = await build.json<{ token: string }>(['secret', '--token', 'read-only'], cluster.env)
    const access = { url: `http://${address}`, secret: cluster.secret, readOnlyToken: token }
    await cluster.add(build)
    const http = await listHttp(access)
    const metrics = await listMetrics(access, await cluster.connect(build, token))
    return { http, metrics, outputs: await listOutputs(build, cluster) }
  } finally {
    await cluster.close()
  }
}
