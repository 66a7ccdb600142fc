#include "s3/exchange.h"

#include <algorithm>
#include <system_error>

namespace hither::s3 {
namespace {

constexpr std::size_t kMostHeaders = 200;
constexpr std::size_t kLongestRefusal = 64 * kKiB;

/// Beyond this, memory is taken only as bytes arrive.
constexpr std::uint64_t kMostReserved = 64 * kMiB;

/// libcurl's own detailed messages may quote the URL.
Failure transport_failure(CURL* handle, CURLcode code) {
  long system_error = 0;
  curl_easy_getinfo(handle, CURLINFO_OS_ERRNO, &system_error);
  switch (code) {
    case CURLE_PEER_FAILED_VERIFICATION:
      return fail(EPROTO, "its certificate is not trusted, or is for another name");
    case CURLE_SSL_CACERT_BADFILE:
      return fail(EPROTO, "the file of trusted certificates cannot be read");
    case CURLE_COULDNT_RESOLVE_HOST:
      return fail(EHOSTUNREACH, "its name does not resolve");
    case CURLE_COULDNT_CONNECT:
      return fail(ECONNREFUSED,
                  system_error == 0
                      ? "no connection could be made"
                      : lower_case(std::generic_category().message(static_cast<int>(system_error))));
    case CURLE_SSL_CONNECT_ERROR:
      return fail(ECONNRESET, "the TLS handshake failed");
    case CURLE_WRITE_ERROR:
      return fail(EMSGSIZE, "its reply is too long");
    case CURLE_PARTIAL_FILE:
    case CURLE_GOT_NOTHING:
    case CURLE_SEND_ERROR:
    case CURLE_RECV_ERROR:
      return fail(ECONNRESET, "the connection broke");
    default:
      return fail(ECONNRESET, lower_case(curl_easy_strerror(code)));
  }
}

}  // namespace

Exchange::Exchange(CURL* handle, const Request& request) : handle_(handle), request_(request) {
  curl_easy_setopt(handle, CURLOPT_READFUNCTION, on_read);
  curl_easy_setopt(handle, CURLOPT_READDATA, this);
  curl_easy_setopt(handle, CURLOPT_SEEKFUNCTION, on_seek);
  curl_easy_setopt(handle, CURLOPT_SEEKDATA, this);
  curl_easy_setopt(handle, CURLOPT_HEADERFUNCTION, on_header);
  curl_easy_setopt(handle, CURLOPT_HEADERDATA, this);
  curl_easy_setopt(handle, CURLOPT_WRITEFUNCTION, on_body);
  curl_easy_setopt(handle, CURLOPT_WRITEDATA, this);
}

Result<Response> Exchange::finish(CURLcode code) {
  if (code != CURLE_OK && !has_enough_) {
    return transport_failure(handle_, code);
  }
  return std::move(response_);
}

std::size_t Exchange::on_read(char* into, std::size_t size, std::size_t count, void* self) {
  Exchange& exchange = *static_cast<Exchange*>(self);
  std::size_t filled = 0;
  while (filled < size * count && exchange.part_ < exchange.request_.body.size()) {
    const std::string_view part = exchange.request_.body[exchange.part_];
    const std::size_t copied = part.copy(into + filled, size * count - filled, exchange.offset_in_part_);
    filled += copied;
    exchange.offset_in_part_ += copied;
    if (exchange.offset_in_part_ == part.size()) {
      ++exchange.part_;
      exchange.offset_in_part_ = 0;
    }
  }
  return filled;
}

// libcurl starts again by itself when a kept connection turns out to be dead.
int Exchange::on_seek(void* self, curl_off_t offset, int origin) {
  if (offset != 0 || origin != SEEK_SET) {
    return CURL_SEEKFUNC_FAIL;
  }
  Exchange& exchange = *static_cast<Exchange*>(self);
  exchange.part_ = 0;
  exchange.offset_in_part_ = 0;
  return CURL_SEEKFUNC_OK;
}

std::size_t Exchange::on_header(char* line, std::size_t size, std::size_t count, void* self) {
  Response& response = static_cast<Exchange*>(self)->response_;
  const std::string_view text(line, size * count);
  if (text.starts_with("HTTP/")) {
    const std::string_view status = split_at(text, " ").second.substr(0, 3);
    response = {.status = static_cast<int>(parse_number(status).value_or(0))};
  } else if (const auto [name, value] = split_at(text, ":"); !value.empty()) {
    response.headers[lower_case(name)] = trim(value);
  }
  return response.headers.size() > kMostHeaders ? 0 : text.size();
}

std::size_t Exchange::on_body(char* bytes, std::size_t size, std::size_t count, void* self) {
  return static_cast<Exchange*>(self)->keep({bytes, size * count}) ? size * count : 0;
}

bool Exchange::keep(std::string_view bytes) {
  std::size_t limit = kLongestRefusal;
  std::uint64_t unwanted = 0;
  bool may_cut = true;
  if (response_.succeeded()) {
    const std::optional<Range>& range = request_.range;
    limit = range ? range->length : request_.most_bytes;
    may_cut = range && response_.status == 200 && !response_.headers.contains("content-range");
    unwanted = range && may_cut ? range->offset : 0;
  }
  if (received_ == 0) {
    const std::uint64_t announced = parse_number(response_.header("content-length")).value_or(0);
    response_.body.reserve(std::min<std::uint64_t>({announced, limit, kMostReserved}));
  }
  const std::uint64_t before = std::exchange(received_, received_ + bytes.size());
  bytes.remove_prefix(std::min<std::uint64_t>(bytes.size(), std::max(unwanted, before) - before));
  const std::size_t room = limit - response_.body.size();
  response_.body.append(bytes.substr(0, room));
  has_enough_ = may_cut && bytes.size() > room;
  return bytes.size() <= room;
}

}  // namespace hither::s3
