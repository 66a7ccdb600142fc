#!/bin/bash
set -euo pipefail
mkdir -p node_modules/answer && echo 'module.exports = 42' >node_modules/answer/index.js
cat >main.js <<'END'
const fs = require("fs"), path = require("path"), { execSync } = require("child_process");
const { pipeline } = require("stream/promises");
(async () => {
  await fs.promises.mkdir("a/b", { recursive: true });
  await Promise.all([...Array(30).keys()].map((n) => fs.promises.writeFile(`a/b/${n}`, "x".repeat(n * 999))));
  await pipeline(fs.createReadStream("a/b/29"), fs.createWriteStream("streamed"));
  fs.copyFileSync("streamed", "copied");
  fs.symlinkSync("a/b", "link");
  console.log(require("answer"), fs.statSync("copied").size, fs.readdirSync("link").length);
  console.log(path.relative(__dirname, fs.realpathSync.native("link")), execSync("wc -c <7", { cwd: "link" }) + "");
  await fs.promises.rm("a", { recursive: true });
  console.log(fs.readdirSync(".", { withFileTypes: true }).map((entry) => [entry.name, entry.isFile()]));
})();
END
node main.js >output
cat output
