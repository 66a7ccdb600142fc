#include "e2e/metrics_endpoint.h"

#include "e2e/process.h"

namespace hither::e2e {
namespace {

std::string fetch(const Words& words) {
  return must_run({.words = Words{"curl", "--silent", "--show-error", "--noproxy", "*"} + words});
}

}  // namespace

MetricsEndpoint::MetricsEndpoint(const std::function<std::string()>& log) {
  constexpr std::string_view kBefore = "metrics are at http://";
  constexpr std::string_view kAfter = "/metrics\n";
  await("the endpoint", [&] { return log().contains(kAfter); });
  const std::string text = log();
  const std::size_t end = text.rfind(kAfter);
  const std::size_t start = text.rfind(kBefore, end) + kBefore.size();
  address_ = text.substr(start, end - start);
}

std::string MetricsEndpoint::page() const { return fetch({"--fail", "http://" + address_ + "/metrics"}); }

std::string MetricsEndpoint::health() const {
  return fetch({"-w", "%{http_code}", "http://" + address_ + "/healthz"});
}

double MetricsEndpoint::operator[](const std::string& sample) const {
  const std::string text = page();
  const std::string start = "\nhither_" + sample + " ";
  return text.contains(start) ? std::stod(text.substr(text.find(start) + start.size())) : -1;
}

void MetricsEndpoint::await_value(const std::string& sample, double value) const {
  await(sample + " = " + std::to_string(value), [&] { return (*this)[sample] == value; });
}

void MetricsEndpoint::await_positive(const std::string& sample) const {
  await(sample + " > 0", [&] { return (*this)[sample] > 0; });
}

}  // namespace hither::e2e
