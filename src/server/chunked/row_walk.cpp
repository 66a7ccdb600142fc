#include "server/chunked/row_walk.h"

#include <fmt/core.h>

#include "server/sessions/keys.h"

namespace hither::server {

Result<void> RowWalk::pages(std::string_view activity, std::string begin, const std::string& end,
                            const VisitPage& visit) const {
  constexpr std::size_t kPageRows = 256;
  for (std::uint64_t count = 0;; count += kPageRows) {
    HITHER_TRY(progress(fmt::format("{}: {}", activity, count)));
    HITHER_ASSIGN(const std::vector<kv::Row> page, store.scan(begin, end, kPageRows, at));
    if (!page.empty()) {
      HITHER_TRY(visit(page));
    }
    if (page.size() < kPageRows) {
      return {};
    }
    begin = page.back().key + '\0';
  }
}

Result<void> RowWalk::rows(std::string_view activity, std::string begin, const std::string& end,
                           const VisitRow& visit) const {
  return pages(activity, std::move(begin), end, [&](std::span<const kv::Row> page) -> Result<void> {
    for (const kv::Row& row : page) {
      HITHER_TRY(visit(row));
    }
    return {};
  });
}

Result<void> RowWalk::rows(std::string_view activity, char kind, const VisitRow& visit) const {
  return rows(activity, keys::make(kind), keys::end_of(keys::make(kind)), visit);
}

}  // namespace hither::server
