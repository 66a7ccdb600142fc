#pragma once

#include <functional>
#include <span>

#include "base/bytes.h"
#include "kv/store.h"
#include "server/upkeep.h"

namespace hither::server {

/// Visits ranges of a store a page at a time, at one version or always at the latest.
struct RowWalk {
  using VisitPage = std::function<Result<void>(std::span<const kv::Row>)>;
  using VisitRow = std::function<Result<void>(const kv::Row&)>;

  /// Progress hears of each page, as "`activity`: COUNT".
  Result<void> pages(std::string_view activity, std::string begin, const std::string& end,
                     const VisitPage& visit) const;

  /// Those whose keys are of one kind.
  Result<void> rows(std::string_view activity, char kind, const VisitRow& visit) const;

  kv::Store& store;
  kv::Version at = kv::kLatest;
  const Progress& progress;
};

template <typename Message>
Result<Message> parse_row(const kv::Row& row) {
  Message message;
  if (!message.ParseFromString(row.bytes)) {
    return fail(EIO,
                "the metadata record " + to_hex(row.key) + " is damaged; restore the volume from a backup");
  }
  return message;
}

}  // namespace hither::server
