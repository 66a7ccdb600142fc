#pragma once

#include <curl/curl.h>

#include "s3/http.h"

namespace hither::s3 {

/// Feeds one request's body to libcurl, and gathers its reply within the request's limits.
class Exchange {
 public:
  /// Sets the handle's callbacks. The request must outlive this.
  Exchange(CURL* handle, const Request& request);
  Exchange(const Exchange&) = delete;
  Exchange& operator=(const Exchange&) = delete;

  [[nodiscard]] std::uint64_t bytes_received() const { return received_; }

  /// The outcome, given what libcurl made of it.
  Result<Response> finish(CURLcode code);

 private:
  static std::size_t on_read(char* into, std::size_t size, std::size_t count, void* self);
  static int on_seek(void* self, curl_off_t offset, int origin);
  static std::size_t on_header(char* line, std::size_t size, std::size_t count, void* self);
  static std::size_t on_body(char* bytes, std::size_t size, std::size_t count, void* self);

  /// False to hang up.
  bool keep(std::string_view bytes);

  CURL* handle_;
  const Request& request_;
  std::size_t part_ = 0;
  std::size_t offset_in_part_ = 0;
  Response response_;
  std::uint64_t received_ = 0;
  bool has_enough_ = false;
};

}  // namespace hither::s3
