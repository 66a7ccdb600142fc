// sqlite3.h gives the contract, at sqlite3_pcache_methods2. A cache serves one connection. A page's header,
// SQLite's notes on it and its bytes lie together, and a clock hand chooses what to evict, so a hit touches
// one place in the table and one stretch of memory.

#include "kv/sqlite_page_cache.h"

#include <sqlite3.h>

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <new>
#include <utility>
#include <vector>

namespace hither::kv::sqlite {
namespace {

constexpr std::size_t kPagesInSlab = 32;
constexpr std::size_t kLineBytes = 64;

enum class Creation : std::uint8_t { kNever, kIfEasy, kAlways };

struct Page : sqlite3_pcache_page {
  Page* next = nullptr;  ///< In its bucket.
  unsigned number = 0;   ///< 0 while it is free.
  bool pinned = false;
  bool used = false;  ///< Since the hand last passed.
};

class PageCache {
 public:
  // The notes follow the bytes, because SQLite may read a little past the end of a damaged page.
  PageCache(std::size_t page_bytes, std::size_t extra_bytes)
      : page_bytes_(page_bytes),
        extra_bytes_(extra_bytes),
        stride_((sizeof(Page) + page_bytes + extra_bytes) / kLineBytes * kLineBytes + kLineBytes) {}

  void set_capacity(std::size_t pages) { capacity_ = pages; }
  [[nodiscard]] std::size_t size() const { return pages_.size() - free_.size(); }

  Page* fetch(unsigned number, Creation creation) {
    Page* page = link_to(number);
    if (page != nullptr) {
      prefetch(*page);
    } else if (creation == Creation::kAlways || (creation == Creation::kIfEasy && !mostly_pinned())) {
      page = &take_free();
      std::memset(page->pExtra, 0, extra_bytes_);
      enter(*page, number);
      highest_ = std::max(highest_, number);
    } else {
      return nullptr;
    }
    pinned_ += page->pinned ? 0 : 1;
    page->pinned = page->used = true;
    return page;
  }

  void unpin(Page& page) {
    pinned_ -= page.pinned ? 1 : 0;
    page.pinned = false;
  }

  void discard(Page& page) {
    unpin(page);
    leave(page);
    free_.push_back(&page);
  }

  void renumber(Page& page, unsigned number) {
    leave(page);
    if (Page* const replaced = link_to(number)) {
      discard(*replaced);
    }
    enter(page, number);
    if (number > highest_) {
      strays_.push_back(&page);
    }
  }

  void discard_from(unsigned number) {
    for (const Page* stray : std::exchange(strays_, {})) {
      highest_ = std::max(highest_, stray->number);
    }
    if (number > highest_) {
      return;
    }
    for (Page* page : pages_) {
      if (page->number != 0 && page->number >= number) {
        discard(*page);
      }
    }
    highest_ = std::max(number, 1U) - 1;
  }

 private:
  /// What points to the page with this number, or the null at the end of its bucket.
  Page*& link_to(unsigned number) {
    Page** link = &buckets_[number & (buckets_.size() - 1)];
    while (*link != nullptr && (*link)->number != number) {
      link = &(*link)->next;
    }
    return *link;
  }

  void enter(Page& page, unsigned number) {
    page.number = number;
    page.next = nullptr;
    link_to(number) = &page;
  }

  void leave(Page& page) {
    link_to(page.number) = page.next;
    page.number = 0;
  }

  /// A search within a page would otherwise wait for memory at each of its steps.
  void prefetch(const Page& page) const {
    if (page.pinned) {
      return;
    }
    __builtin_prefetch(page.pExtra);
    for (std::size_t offset = 0; offset < page_bytes_; offset += kLineBytes) {
      __builtin_prefetch(static_cast<const char*>(page.pBuf) + offset);
    }
  }

  /// SQLite then writes changed pages out, which unpins them.
  [[nodiscard]] bool mostly_pinned() const { return pinned_ >= capacity_ - capacity_ / 10; }

  Page& take_free() {
    if (size() >= capacity_ && pinned_ < size()) {
      evict();
    } else if (free_.empty()) {
      add_slab();
    }
    Page& page = *free_.back();
    free_.pop_back();
    return page;
  }

  /// Some page must be unpinned.
  void evict() {
    while (true) {
      hand_ = (hand_ + 1) % pages_.size();
      if (Page& page = *pages_[hand_]; page.number != 0 && !page.pinned && !std::exchange(page.used, false)) {
        discard(page);
        return;
      }
    }
  }

  void add_slab() {
    std::vector<std::byte>& slab = slabs_.emplace_back(kPagesInSlab * stride_);
    for (std::size_t offset = 0; offset < slab.size(); offset += stride_) {
      auto* const page = new (&slab[offset]) Page{};  // NOLINT(cppcoreguidelines-owning-memory)
      page->pBuf = &slab[offset + sizeof(Page)];
      page->pExtra = &slab[offset + sizeof(Page) + page_bytes_];
      pages_.push_back(page);
      free_.push_back(page);
    }
    if (pages_.size() > buckets_.size()) {
      buckets_.assign(2 * buckets_.size(), nullptr);
      for (Page* page : pages_) {
        if (page->number != 0) {
          enter(*page, page->number);
        }
      }
    }
  }

  const std::size_t page_bytes_;
  const std::size_t extra_bytes_;
  const std::size_t stride_;
  std::size_t capacity_ = 0;
  std::size_t pinned_ = 0;
  std::size_t hand_ = 0;

  std::vector<std::vector<std::byte>> slabs_;
  std::vector<Page*> pages_;
  std::vector<Page*> free_;
  std::vector<Page*> buckets_ = std::vector<Page*>(kPagesInSlab);  ///< A power of two of them.

  /// No page has a higher number, except those in `strays_`. To swap two pages, SQLite gives one a very high
  /// number for a moment, which must not make the next commit search for pages beyond the file's end.
  unsigned highest_ = 0;
  std::vector<Page*> strays_;
};

// NOLINTBEGIN(cppcoreguidelines-pro-type-reinterpret-cast,cppcoreguidelines-pro-type-static-cast-downcast,cppcoreguidelines-owning-memory)
PageCache& cache_of(sqlite3_pcache* handle) { return *reinterpret_cast<PageCache*>(handle); }
Page& page_of(sqlite3_pcache_page* handle) { return *static_cast<Page*>(handle); }

// A cache that may not be purged needs no case of its own: SQLite keeps all its pages pinned.
sqlite3_pcache* create(int page_bytes, int extra_bytes, int /*purgeable*/) {
  return reinterpret_cast<sqlite3_pcache*>(
      new PageCache(static_cast<std::size_t>(page_bytes), static_cast<std::size_t>(extra_bytes)));
}

void destroy(sqlite3_pcache* cache) { delete &cache_of(cache); }
// NOLINTEND(cppcoreguidelines-pro-type-reinterpret-cast,cppcoreguidelines-pro-type-static-cast-downcast,cppcoreguidelines-owning-memory)

void set_capacity(sqlite3_pcache* cache, int pages) {
  cache_of(cache).set_capacity(static_cast<std::size_t>(std::max(pages, 0)));
}

int count(sqlite3_pcache* cache) { return static_cast<int>(cache_of(cache).size()); }

sqlite3_pcache_page* fetch(sqlite3_pcache* cache, unsigned number, int creation) {
  return cache_of(cache).fetch(number, static_cast<Creation>(creation));
}

void unpin(sqlite3_pcache* cache, sqlite3_pcache_page* page, int discard) {
  if (discard != 0) {
    cache_of(cache).discard(page_of(page));
  } else {
    cache_of(cache).unpin(page_of(page));
  }
}

void renumber(sqlite3_pcache* cache, sqlite3_pcache_page* page, unsigned /*old_number*/, unsigned number) {
  cache_of(cache).renumber(page_of(page), number);
}

void discard_from(sqlite3_pcache* cache, unsigned number) { cache_of(cache).discard_from(number); }

}  // namespace

const sqlite3_pcache_methods2& page_cache_methods() {
  static constexpr sqlite3_pcache_methods2 kMethods{.iVersion = 1,
                                                    .xInit = [](void*) { return SQLITE_OK; },
                                                    .xCreate = create,
                                                    .xCachesize = set_capacity,
                                                    .xPagecount = count,
                                                    .xFetch = fetch,
                                                    .xUnpin = unpin,
                                                    .xRekey = renumber,
                                                    .xTruncate = discard_from,
                                                    .xDestroy = destroy,
                                                    .xShrink = [](sqlite3_pcache*) {}};
  return kMethods;
}

}  // namespace hither::kv::sqlite
