"""Progress bars, the dashboard and plots. They only listen."""
