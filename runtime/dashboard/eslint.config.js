import js from "@eslint/js";
import globals from "globals";

export default [
  { ignores: ["app/vendor", "test-results"] },
  js.configs.recommended,
  { languageOptions: { globals: globals.browser } },
  { ignores: ["app/**"], languageOptions: { globals: globals.node } },
  // Playwright reads what a fixture needs from its first parameter, which must be a pattern even if it needs nothing.
  { files: ["tests/**"], rules: { "no-empty-pattern": ["error", { allowObjectPatternsAsParameters: true }] } },
];
