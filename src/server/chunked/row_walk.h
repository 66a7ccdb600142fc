#pragma once

#include <functional>
#include <span>

#include "base/bytes.h"
#include "kv/store.h"
#include "server/upkeep.h"

namespace hither::server {

template <typename Message>
Result<Message> parse_row(const kv::Row& row) {
  Message message;
  if (!message.ParseFromString(row.bytes)) {
    return fail(EIO,
                "the metadata record " + to_hex(row.key) + " is damaged; restore the volume from a backup");
  }
  return message;
}

/// Visits ranges of a store a page at a time, at one version or always at the latest.
struct RowWalk {
  using VisitPage = std::function<Result<void>(std::span<const kv::Row>)>;
  using VisitRow = std::function<Result<void>(const kv::Row&)>;

  /// Progress hears of each page, as "`activity`: COUNT".
  Result<void> pages(std::string_view activity, std::string begin, const std::string& end,
                     const VisitPage& visit) const;

  Result<void> rows(std::string_view activity, std::string begin, const std::string& end,
                    const VisitRow& visit) const;

  /// Those whose keys are of one kind.
  Result<void> rows(std::string_view activity, char kind, const VisitRow& visit) const;

  /// As rows(), parsed: `visit(key, message)`. An unreadable record ends the walk.
  template <typename Message, typename Visit>
  Result<void> messages(std::string_view activity, char kind, const Visit& visit) const {
    return rows(activity, kind, [&](const kv::Row& row) -> Result<void> {
      HITHER_ASSIGN(const Message message, parse_row<Message>(row));
      if constexpr (std::is_void_v<decltype(visit(row.key, message))>) {
        visit(row.key, message);
        return {};
      } else {
        return visit(row.key, message);
      }
    });
  }

  /// An empty message if there is none.
  template <typename Message>
  Result<Message> read(std::string_view key) const {
    HITHER_ASSIGN(const auto value, store.get(key, at));
    return parse_row<Message>({.key = std::string(key), .bytes = value ? value->bytes : ""});
  }

  kv::Store& store;
  kv::Version at = kv::kLatest;
  const Progress& progress;
};

}  // namespace hither::server
