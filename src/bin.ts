#!/usr/bin/env node
import '@rangewave/cli/bin'
