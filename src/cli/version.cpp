#include "cli/version.h"

#include <fmt/core.h>

#include "base/formats.h"
#include "chunk/key.h"
#include "net/messages.h"

namespace hither::cli {

std::string release() { return HITHER_VERSION; }

std::string version_text() {
  const std::initializer_list<std::pair<const char*, std::uint32_t>> stored{
      {"server-folder", formats::kServerFolder},
      {"backup", formats::kBackup},
      {"cluster", formats::kCluster},
      {"sqlite", formats::kSqlite},
      {"postgresql", formats::kPostgres},
      {"volume", formats::kVolume},
      {"objects", formats::kObjects},
      {"chunk", formats::kChunk},
      {"encryption", chunk::kEncryptionScheme},
      {"wrapped-key", formats::kWrappedKey},
      {"profile", formats::kProfile},
      {"journal", formats::kJournal}};
  std::string text = fmt::format("hither {}\nprotocol {}\n", release(), net::kProtocolVersion);
  for (const auto& [name, version] : stored) {
    text += fmt::format("format {} {}\n", name, version);
  }
  return text;
}

}  // namespace hither::cli
