import { invalid, tokenNameOf } from '@rangewave/protocol'
import { readSecretKey } from '../access/credential.js'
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
  // A secret has the form of a name, and names are logged and stored.
  if (readSecretKey(checked) && String(cluster?.secret).toLowerCase().includes(checked))
    throw invalid("that is the cluster secret, which can be changed but not revoked; give a token's name")
  // Otherwise some other cluster, which has no secret and so no tokens, would report success.
  if (cluster?.secret === undefined)
    throw invalid("revoking needs the cluster's secret: set RANGEWAVE_SECRET or use --secret-file")
  const admin = await connectAdmin({ peers: cluster.peers, secret: cluster.secret })
  return { unreached: await admin.revoke(checked).finally(admin.close) }
}
