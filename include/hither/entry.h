#pragma once

#include <cstdint>
#include <ctime>
#include <string>
#include <utility>

namespace hither::sdk {

/// A place in a volume, such as "/runs/7/model.bin". It may lead through `.snapshots/NAME` and relative
/// symbolic links. Names are bytes.
struct Path {
  Path() = default;
  Path(const char* from_root) : text(from_root) {}
  Path(std::string from_root) : text(std::move(from_root)) {}

  [[nodiscard]] Path operator/(const std::string& name) const {
    Path below = *this;
    below.text += text.empty() || text.back() == '/' ? name : "/" + name;
    return below;
  }

  std::string text;

  // Where `text` starts, if not at the root and in the present.
  std::uint64_t inode = 0;
  std::uint64_t version = 0;
};

enum class Kind : std::uint8_t { kFile, kFolder, kLink, kOther };

/// A file, folder or link, as it was at one moment.
struct Entry {
  std::string name;
  Path place;  ///< Leads to this inode whatever it is renamed to, and never to another.
  Kind kind = Kind::kFile;
  std::uint32_t mode = 0;  ///< With the S_IFMT bits.
  std::uint32_t links = 0;
  std::uint32_t user = 0;
  std::uint32_t group = 0;
  std::uint64_t size = 0;
  std::timespec modified{};
  std::string target;      ///< Of a link.
  std::string generation;  ///< Changes with the content, and when another file takes the name.

  // Of a file that was published. A write leaves only the content type.
  std::string producer;
  std::string content_type;
  std::string digest;  ///< "sha256:", or on an encrypted volume "keyed:", and 64 hexadecimal digits.
};

}  // namespace hither::sdk
