import js from '@eslint/js'
import { defineConfig } from 'eslint/config'
import globals from 'globals'
import tseslint from 'typescript-eslint'

const layers = ['protocol', 'client', 'node', 'sim', 'cli']

export default defineConfig(
  { ignores: ['**/dist'] },
  js.configs.recommended,
  { languageOptions: { globals: globals.node } },
  {
    files: ['**/*.ts'],
    extends: [tseslint.configs.recommended],
    languageOptions: { parserOptions: { project: './tsconfig.eslint.json', tsconfigRootDir: import.meta.dirname } },
    rules: { '@typescript-eslint/no-floating-promises': 'error' },
  },
  {
    files: ['src/**/*.ts', 'packages/**/src/**/*.ts'],
    extends: [tseslint.configs.recommendedTypeChecked],
    rules: {
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
      '@typescript-eslint/no-non-null-assertion': 'error',
    },
  },
  {
    files: ['packages/node/dashboard/src/**/*.ts'],
    languageOptions: { parserOptions: { project: './packages/node/dashboard/tsconfig.json' } },
  },
  ...layers.slice(0, -1).map((layer, index) => ({
    files: [`packages/${layer}/src/**/*.ts`],
    rules: { 'no-restricted-imports': ['error', ...layers.slice(index + 1).map((above) => `@rangewave/${above}`)] },
  })),
)
