import { tokenNameOf } from '@rangewave/protocol'
import { connectAdmin, type ConnectOptions } from './connect.js'

/**
 * Ends every token of this name, in the whole cluster and for good. The peers in `unreached` learn of it when they are back.
 * @example await revokeToken({ peers: '127.0.0.1:7400', secret }, 'ada')
 */
export async function revokeToken(
  cluster: Pick<ConnectOptions, 'peers' | 'secret'>,
  name: string,
): Promise<{ unreached: string[] }> {
  const checked = tokenNameOf(name)
  const admin = await connectAdmin({ peers: cluster?.peers, secret: cluster?.secret })
  return { unreached: await admin.revoke(checked).finally(admin.close) }
}
