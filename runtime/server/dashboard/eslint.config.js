import js from "@eslint/js";
import globals from "globals";

export default [
  { ignores: ["app/vendor", "test-results"] },
  js.configs.recommended,
  { languageOptions: { globals: globals.browser } },
  { ignores: ["app/**"], languageOptions: { globals: globals.node } },
];
