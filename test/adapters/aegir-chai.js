// `interface-datastore-tests` imports `aegir/chai` without depending on aegir, a large tool. This stands in for it.
import chaiAsPromised from 'chai-as-promised'
import dirtyChai from 'dirty-chai'
import { chai } from 'vitest'

chai.use(chaiAsPromised)
chai.use(dirtyChai)

export const { expect } = chai
