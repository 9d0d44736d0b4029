"""These Qt controls and threads are independent of any one filter."""
