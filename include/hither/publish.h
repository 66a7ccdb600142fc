#pragma once

#include <functional>
#include <optional>
#include <span>
#include <vector>

#include "hither/entry.h"
#include "hither/result.h"

namespace hither::sdk {

/// Fills the start of a buffer with the next bytes, and returns how many. 0 is the end.
using Reader = std::function<Result<std::size_t>(std::span<char>)>;

/// Starts reading a file's content from its beginning. It is called again only if the server collects an
/// upload before it is committed, and may then refuse.
using Source = std::function<Result<Reader>()>;

Source from_bytes(std::string bytes);

/// Fails with EBUSY if the file changes while it is read.
Source from_file(std::string local_path);

/// From where it stands, and only once. It stays the caller's.
Source from_descriptor(int descriptor);

/// One thing to publish. Missing folders above it are made, and a folder that exists is left as it is.
struct Item {
  std::string path;  ///< Below the place that publish() is given. Empty for that place itself.
  Kind kind = Kind::kFile;
  Source source;                          ///< Of a file. None is an empty one.
  std::string target;                     ///< Of a link.
  std::optional<std::uint32_t> mode;      ///< 0644 for a file, and 0755 for a folder.
  std::optional<std::timespec> modified;  ///< Now.
  std::string producer;                   ///< USER@HOST.
  std::string content_type;               ///< By the name's extension.
  bool if_absent = false;                 ///< EEXIST if the name is taken.
  std::string if_generation;              ///< ESTALE unless the name's Entry::generation is this.
};

inline constexpr std::size_t kMostItems = 4096;

struct PublishOptions {
  /// For 7 days, publishing the same items again under this id changes nothing and gives the first result,
  /// and publishing others under it is refused. Up to 256 bytes. Retries within one call need none.
  std::string request_id;

  /// Hears how many bytes have been read so far, on the calling thread.
  std::function<void(std::uint64_t)> on_progress;
};

struct Published {
  Entry entry;  ///< Of the last item.
  std::uint64_t bytes = 0;
  std::uint64_t uploaded_bytes = 0;      ///< After deduplication and compression.
  bool repeated = false;                 ///< An earlier request with this id did the work.
  std::vector<std::string> unreachable;  ///< Clients whose latest writes the server may lack.
};

}  // namespace hither::sdk
